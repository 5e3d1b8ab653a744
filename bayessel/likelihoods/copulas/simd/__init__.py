"""The compiler behind the copulas: formulas on dual numbers become vector instructions, or a JAX program."""
