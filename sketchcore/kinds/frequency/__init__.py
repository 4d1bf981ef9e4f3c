"""How often was a key seen?"""
