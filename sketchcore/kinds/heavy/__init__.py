"""Which keys were seen most?"""
