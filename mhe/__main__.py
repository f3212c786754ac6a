from mhe.cli import main

raise SystemExit(main())
