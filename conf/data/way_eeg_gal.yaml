# The grasp-and-lift recordings that premov fetch downloads.

name: way_eeg_gal
# The folder that holds the files. They may be flat, in folders P1, P2 and so on, or still zipped.
root: data/way_eeg_gal
subjects: null
# The series of lifts to read, such as [1,2,3]. null reads all that are found.
series: null
# The source of movement onsets. events uses tHandStart, and detects the onset from the wrist's
# speed if that is late or missing. wrist_speed always detects it.
onsets: events
