package purge

import (
	"cmp"
	"errors"

	"github.com/redis/rueidis"
)

// fields reads the elements of a script's reply in turn, and keeps the first error.
type fields struct {
	rest []rueidis.RedisMessage
	err  error
}

func readFields(reply rueidis.RedisMessage) *fields {
	rest, err := reply.ToArray()
	return &fields{rest, err}
}

func field[T any](f *fields, read func(*rueidis.RedisMessage) (T, error)) (value T) {
	if len(f.rest) == 0 {
		f.err = cmp.Or(f.err, errors.New("the script's reply is too short"))
		return value
	}
	value, err := read(&f.rest[0])
	f.rest, f.err = f.rest[1:], cmp.Or(f.err, err)
	return value
}

func (f *fields) text() string    { return field(f, (*rueidis.RedisMessage).ToString) }
func (f *fields) number() int     { return int(field(f, (*rueidis.RedisMessage).AsInt64)) }
func (f *fields) texts() []string { return field(f, (*rueidis.RedisMessage).AsStrSlice) }
