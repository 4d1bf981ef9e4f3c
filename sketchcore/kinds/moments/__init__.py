"""How large is the stream: its total, or its sum of squared counts?"""
