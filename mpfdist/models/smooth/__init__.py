"""The paper's model, which is linear with coefficients that are smooth in the ahead."""
