"""Testing a device on a small known state, before a real budget is spent on it."""

from pl_orm._device_check.runner import DEFAULT_SHOTS, DeviceCheck, check_device
