package tagevict

// Tracking says whether loaders' goroutines are being recorded.
var Tracking = &tracking
