name: way_eeg_gal
root: data/way_eeg_gal  # the files flat, in P<n> folders, or still zipped
subjects: null  # all found, or some: [1,2]
series: null  # all found, or some: [1,2,3]
onsets: events  # tHandStart, or the wrist where that is late or missing; wrist_speed: always the wrist
