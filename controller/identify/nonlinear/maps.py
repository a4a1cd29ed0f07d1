"""The former home of ``controller.identify.maps``."""

from controller.identify.maps import forward as forward
