"""What is read from a flow: vorticity, divergence, streamlines and flow rate."""

from napari_sparse.methods.flow.analysis import divergence, flow_rate, streamlines, vorticity

__all__ = ["divergence", "flow_rate", "streamlines", "vorticity"]
