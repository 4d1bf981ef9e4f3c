"""The shapes of bodies and replies, as the OpenAPI schema shows them."""
