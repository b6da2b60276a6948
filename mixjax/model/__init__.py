"""What is fitted: the model, its named blocks of parameters, its priors and its packed rows."""
