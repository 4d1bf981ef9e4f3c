"""How many distinct keys were seen?"""
