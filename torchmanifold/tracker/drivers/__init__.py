"""What the callbacks of Lightning and of Hugging Face share.

_schedule.py   when to measure, on which loaders, and under which key a checkpoint keeps the report
_log.py        flat values for the loggers, and pictures for TensorBoard and W&B
"""
