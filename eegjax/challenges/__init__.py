"""Everything that is special to the EEGain, EEG-Music and SMILE challenges.

- EEGain: `eegain_flags` translates its command line, and `eegain_tracks` has its tracks and measures.
- EEG-Music: `eeg_music` writes its submissions, and `eeg_music_scoring` scores them.
- SMILE: `smile_challenge` does both.

Other packages reach a corpus's challenge through `submissions`, and `eegjax score` reaches one by name through
`scoring`. `answers` holds what the challenges' scoring has in common.
"""
