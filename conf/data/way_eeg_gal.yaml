# The grasp-and-lift recordings that premov fetch downloads.

name: way_eeg_gal
# The folder that holds the files. They may be flat, in folders P1, P2 and so on, or still zipped.
root: data/way_eeg_gal
subjects: null
# The series of lifts to read, such as [1,2,3]. With null, all that are found are read.
series: null
# Where a lift starts. With events it is at tHandStart, or where the wrist sets out if that time is
# late or missing. With wrist_speed the wrist always decides.
onsets: events
