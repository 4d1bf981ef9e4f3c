"""Was a key seen before?"""
