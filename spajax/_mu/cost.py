MuCost=None
