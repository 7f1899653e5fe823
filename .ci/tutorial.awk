# Turns tutorials into the shell script that a reader would type.
#
# An `sh` block is run. A block after a line "Write `PATH`:" becomes that file, and one after "Append to `PATH`:" is
# added to it. Any other block, such as sample output, is passed over.

/^```/ && !fenced {
    fenced = 1
    if (target != "") {
        print "mkdir -p \"$(dirname '" target "')\""
        print "cat " redirect "'" target "' <<'END_OF_TUTORIAL_FILE'"
    } else if ($0 == "```rust") {
        print FILENAME ":" FNR ": this Rust is in no file, so nothing would compile it" > "/dev/stderr"
        exit 1
    }
    copying = target != "" || $0 == "```sh"
    next
}

/^```$/ {
    if (target != "") print "END_OF_TUTORIAL_FILE"
    fenced = copying = 0
    target = ""
    next
}

fenced {
    if (copying) print
    next
}

match($0, /(Write|Append to) `[^`]+`:$/) {
    redirect = substr($0, RSTART, 1) == "W" ? ">" : ">>"
    split(substr($0, RSTART), parts, "`")
    target = parts[2]
}
