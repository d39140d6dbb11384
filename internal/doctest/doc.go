// Package doctest holds the manual against the product. It has only tests.
//
// "make test-docs" runs the tutorial and each guide in a shell of its own, as
// root in private namespaces, and compares what they print with the page:
//
//   - A "console" block is run. A command follows "$ ", and goes on after a
//     backslash, through a here-document, or from "do" to "done". The lines
//     after it are its output.
//   - In output, "..." stands for the rest of a line or, alone, for any lines.
//     The width of spaces is not compared, nor what the list "varying" names.
//   - A command that shows none of its output must succeed.
//   - A page must end every process, namespace and interface that it made.
//   - An "sh" block is not run, since it needs hardware or systemd. In those, and
//     in the text, weir must still know each command and flag.
//
// "make test-guests" boots the QEMU command of the guide to virtual machines,
// and "make test" checks the links of all pages.
package doctest
