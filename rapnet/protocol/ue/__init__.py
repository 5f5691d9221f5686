"""A UE process. `machine` joins the other parts."""
