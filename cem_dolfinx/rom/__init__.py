"""The reduced-order model: a POD basis of multiscale runs, and hyper-reduction of the form."""
