// Package frameworks tests the manual's recipes for gin and GORM. It is a module
// of its own, so that tagevict's users do not depend on either.
package frameworks
