#!/bin/sh
# Before each segment it runs the file `mischief` beside it, if a test has put one there.
here=${0%/*}
if [ -e "$here/mischief" ]; then . "$here/mischief"; fi
mkdir restart
exec awk -f "$here/walker.awk"
