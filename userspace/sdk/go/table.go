package atomik

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"regexp"
	"time"
)

// catchUp is how long a new replicated table may take over that.
const catchUp = time.Minute

var validName = regexp.MustCompile(`^[\w.-]{1,63}$`)

// Table is a table of the daemon, by name.
type Table struct {
	client *Client
	name   string
	// invalid is what every call returns if the name cannot be a table's.
	invalid error
}

// Settings are what a new table is given.
type Settings struct {
	// Mode is as a file's: 0o600 by default.
	Mode os.FileMode
	// Group is by default that of the table's owner.
	Group      *uint32
	Replicated bool
}

// Name returns the table's name.
func (t *Table) Name() string { return t.name }

// Ensure creates the table unless it exists. One of another size is an [ErrMismatch].
func (t *Table) Ensure(ctx context.Context, contexts uint32) error {
	return t.EnsureWith(ctx, contexts, Settings{})
}

// EnsureWith is [Table.Ensure] with settings for a new table. One that should be replicated and
// is not is an [ErrMismatch] too.
func (t *Table) EnsureWith(ctx context.Context, contexts uint32, settings Settings) error {
	mode := fmt.Sprintf("%o", uint32(cmp.Or(settings.Mode, 0o600)))
	create := []any{"CREATE", t.name, "CONTEXTS", contexts, "MODE", mode}
	if settings.Group != nil {
		create = append(create, "GROUP", *settings.Group)
	}
	readTimeout := t.client.options.ReplyTimeout
	if settings.Replicated {
		create, readTimeout = append(create, "REPLICATED"), readTimeout+catchUp
	}
	_, refused := t.long(ctx, readTimeout, create...)
	if codeOf(refused) != "ERR" {
		return refused
	}
	tables, err := t.client.List(ctx)
	for _, found := range tables {
		var fault string
		switch {
		case found.Name != t.name:
			continue
		case found.Contexts != contexts:
			fault = fmt.Sprintf("has %d contexts, not %d", found.Contexts, contexts)
		case settings.Replicated && !found.Replicated:
			fault = "is not replicated"
		default:
			return nil
		}
		message := fmt.Sprintf("table %q %s: use another name, or remove it", t.name, fault)
		return &Error{code: ErrMismatch.code, message: message}
	}
	return cmp.Or(err, refused)
}

// Remove removes the table. It is sent only once, since the name may have passed to a new table.
func (t *Table) Remove(ctx context.Context) error {
	if t.invalid != nil {
		return t.invalid
	}
	_, err := t.client.alone(ctx, t.client.options.ReplyTimeout, "REMOVE", t.name)
	if unanswered(err) {
		return unknownOutcome(err)
	}
	return err
}

// Load sets the state, and clears the accumulator.
func (t *Table) Load(ctx context.Context, addr uint32, state uint64) error {
	_, err := t.Apply(ctx, Load(addr, state))
	return err
}

// Accum XORs delta into the state.
func (t *Table) Accum(ctx context.Context, addr uint32, delta uint64) error {
	_, err := t.Apply(ctx, Accum(addr, delta))
	return err
}

// Read returns the state.
func (t *Table) Read(ctx context.Context, addr uint32) (uint64, error) {
	return first(t.Apply(ctx, Read(addr)))
}

// Accumulator returns the XOR of the deltas since the last load or swap.
func (t *Table) Accumulator(ctx context.Context, addr uint32) (uint64, error) {
	return first(t.Apply(ctx, Accumulator(addr)))
}

// Swap returns the state, and clears the accumulator by loading that same state.
func (t *Table) Swap(ctx context.Context, addr uint32) (uint64, error) {
	return first(t.Apply(ctx, Swap(addr)))
}

// Exchange returns the state, and loads another.
func (t *Table) Exchange(ctx context.Context, addr uint32, state uint64) (uint64, error) {
	return first(t.Apply(ctx, Exchange(addr, state)))
}

func first(results []uint64, err error) (uint64, error) {
	if err != nil {
		return 0, err
	}
	return results[0], nil
}

// Until is the state to wait for. Make one with [Equals] or [Differs].
type Until struct {
	differs        bool
	value, ignored uint64
}

// Equals waits for this state.
func Equals(state uint64) Until { return Until{value: state} }

// Differs waits for any other state.
func Differs(state uint64) Until { return Until{differs: true, value: state} }

// Masked compares only the bits of mask.
func (u Until) Masked(mask uint64) Until {
	u.ignored = ^mask
	return u
}

// Wait waits for a state, and returns it. It holds up no other call. If ctx ends first, the error
// is that of ctx.
func (t *Table) Wait(ctx context.Context, addr uint32, until Until) (uint64, error) {
	test := "EQUALS"
	if until.differs {
		test = "DIFFERS"
	}
	reply, err := t.long(ctx, never, "WAIT", t.name, addr, test, until.value, "MASK", ^until.ignored)
	if err != nil {
		return 0, err
	}
	return parseState(reply)
}

// long sends a request that may take long, and that is harmless to send again.
func (t *Table) long(ctx context.Context, readTimeout time.Duration, request ...any) (reply any, err error) {
	if t.invalid != nil {
		return nil, t.invalid
	}
	err = t.client.retry(ctx, readTimeout == never, func() (err error) {
		reply, err = t.client.alone(ctx, readTimeout, request...)
		return err
	})
	return reply, err
}
