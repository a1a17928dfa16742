"""Rules as differentiable PyTorch layers."""
