package keyname

// Staged is the family of the large entries that wait, each under a random number,
// for the script that renames them.
const Staged Family = "s:"
