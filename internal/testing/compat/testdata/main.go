// This program serves package peer on its standard input and output.
package main

import (
	"io"
	"log"
	"os"

	"github.com/tagevict/tagevict/peer"
)

func main() {
	if err := peer.Serve(struct {
		io.Reader
		io.WriteCloser
	}{os.Stdin, os.Stdout}); err != nil {
		log.Fatal(err)
	}
}
