"""The Emotiv EPOC headset, with which DREAMER and AMIGOS were recorded."""

SFREQ = 128.0
CH_NAMES = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
