//go:build !unix

package history

import "errors"

func mapFile(string, int) ([]byte, func() error, error) { return nil, nil, errors.ErrUnsupported }
