package index

// ListTags is Tags with a number of tags to remember.
var ListTags = listTags
