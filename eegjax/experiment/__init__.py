"""From a config to a work directory. This package turns a config into plain values, and none below it reads one."""
