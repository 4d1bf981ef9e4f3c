"""How are numbers distributed?"""
