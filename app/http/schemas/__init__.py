"""The shapes of parameters, bodies and replies, as the OpenAPI schema shows them."""
