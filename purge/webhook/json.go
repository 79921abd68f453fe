package webhook

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/tagevict/tagevict/internal/text/textfile"
)

// readJSON returns one JSON object as UTF-8, however it was saved.
func readJSON(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(textfile.NewReader(r))
	if err != nil {
		return nil, err
	}
	// encoding/json would put U+FFFD in place of such bytes, and the wrong tag
	// would be purged.
	for rest := data; len(rest) > 0; {
		c, size := utf8.DecodeRune(rest)
		if c == utf8.RuneError && size == 1 {
			return nil, invalid("%s: the text is not UTF-8", position(data, len(data)-len(rest)))
		}
		rest = rest[size:]
	}
	text := bytes.TrimSpace(data)
	if len(text) == 0 {
		return nil, invalid("there is nothing where a JSON object should be")
	}
	var syntax *json.SyntaxError
	if err := json.Unmarshal(data, new(json.RawMessage)); errors.As(err, &syntax) {
		return nil, invalid("%s: not JSON: %v", position(data, int(syntax.Offset)-1), err)
	}
	if text[0] != '{' {
		return nil, invalid("the JSON must be an object")
	}
	return data, nil
}

func position(data []byte, offset int) string {
	before := data[:min(max(offset, 0), len(data))]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Sprintf("line %d, column %d", bytes.Count(before, []byte("\n"))+1, utf8.RuneCount(line)+1)
}

// eachMember calls visit for the members of a valid JSON object, in order. It
// refuses a repeated name, of which encoding/json would keep only the last.
func eachMember(object []byte, visit func(name string, value json.RawMessage) error) error {
	decoder := json.NewDecoder(bytes.NewReader(object))
	if _, err := decoder.Token(); err != nil {
		return err
	}
	seen := map[string]bool{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		name, _ := token.(string)
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return err
		}
		if seen[name] {
			return invalid("%q is given twice", name)
		}
		seen[name] = true
		if err := visit(name, value); err != nil {
			return err
		}
	}
	return nil
}
