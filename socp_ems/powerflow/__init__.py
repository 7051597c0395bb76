"""The AC power flow over many steps, its sensitivities and its adjoint, and the limits that it is judged by."""
