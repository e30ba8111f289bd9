name: way_eeg_gal
root: data/way_eeg_gal  # the files flat, in P<n> folders, or still zipped
subjects: null  # all found, or some: [1,2]
series: null  # all found, or some: [1,2,3]
onsets: events  # or wrist_speed, which corrects the lifts whose tHandStart is late
