package atomik

import (
	"context"
	"iter"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Change is what a subscription reports. Changes that come quickly are merged.
type Change struct {
	// All is whether this is the whole table, in which each other context is 0.
	All bool
	// States are the new states, by address.
	States map[uint32]uint64
}

// Subscribe yields the whole table, and then its changes. After a lost connection it starts again
// with the whole table. It ends when the loop is left, or with an error, which may be that of ctx.
func (t *Table) Subscribe(ctx context.Context) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		err := t.invalid
		if err == nil {
			err = t.client.retry(ctx, true, func() error { return t.listen(ctx, yield) })
		}
		if err != nil {
			yield(Change{}, err)
		}
	}
}

// listen serves one connection. It returns nil if the loop was left.
func (t *Table) listen(ctx context.Context, yield func(Change, error) bool) error {
	life, end := context.WithCancel(ctx)
	pool := t.client.open(life, 1, t.client.options.ReplyTimeout)
	subscription := pool.Subscribe(life)
	defer pool.Close()
	defer subscription.Close()
	defer end()

	_, err := t.client.attempt(ctx, func() (any, error) { return nil, translate(subscription.Subscribe(life, t.name)) })
	for err == nil {
		var reply any
		reply, err = t.client.attempt(ctx, func() (any, error) {
			reply, err := subscription.Receive(life)
			return reply, translate(err)
		})
		message, ok := reply.(*redis.Message)
		if err != nil || !ok {
			continue
		}
		switch kind, rest, _ := strings.Cut(message.Payload, " "); kind {
		case "error":
			return refusal("%s", rest)
		case "all", "changed":
			states, err := parseStates(rest)
			if err != nil || !yield(Change{kind == "all", states}, nil) {
				return err
			}
		}
	}
	return err
}

func parseStates(text string) (map[uint32]uint64, error) {
	states := map[uint32]uint64{}
	for _, word := range strings.Fields(text) {
		left, right, _ := strings.Cut(word, "=")
		addr, err := strconv.ParseUint(left, 10, 32)
		if err == nil {
			states[uint32(addr)], err = parseState(right)
		}
		if err != nil {
			return nil, err
		}
	}
	return states, nil
}
