from sketchd.__main__ import main

main()
