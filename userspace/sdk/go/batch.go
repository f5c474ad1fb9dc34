package atomik

import (
	"context"
	"slices"
	"strconv"
)

const maxOps = 4096

// Op is one operation of a batch. Make one with [Load], [Accum] and the others.
//
// It is an alias so that generated packages can have the same type with no import of this one.
type Op = struct {
	Verb  string
	Addr  uint32
	Value uint64
}

// Load sets the state, and clears the accumulator.
func Load(addr uint32, state uint64) Op { return Op{"load", addr, state} }

// Accum XORs delta into the state.
func Accum(addr uint32, delta uint64) Op { return Op{"accum", addr, delta} }

// Read has the state as its result.
func Read(addr uint32) Op { return Op{"read", addr, 0} }

// Accumulator has as its result the XOR of the deltas since the last load or swap.
func Accumulator(addr uint32) Op { return Op{"accumulator", addr, 0} }

// Swap has the state as its result, and clears the accumulator by loading that same state.
func Swap(addr uint32) Op { return Op{"swap", addr, 0} }

// Exchange has the state as its result, and loads another.
func Exchange(addr uint32, state uint64) Op { return Op{"exchange", addr, state} }

// Expect makes its batch fail with [ErrUnexpected] unless the context is in this state.
func Expect(addr uint32, state uint64) Op { return Op{"expect", addr, state} }

var verbs = map[string]struct {
	command               string
	value, writes, result bool
}{
	"load":        {command: "LOAD", value: true, writes: true},
	"accum":       {command: "ACCUM", value: true, writes: true},
	"read":        {command: "READ", result: true},
	"accumulator": {command: "ACCUMULATOR", result: true},
	"swap":        {command: "SWAP", writes: true, result: true},
	"exchange":    {command: "SWAP", value: true, writes: true, result: true},
	"expect":      {command: "EXPECT", value: true},
}

// Apply applies all of a batch at one instant, or none, and returns its results.
func (t *Table) Apply(ctx context.Context, ops ...Op) ([]uint64, error) {
	if t.invalid != nil || len(ops) == 0 {
		return nil, t.invalid
	}
	if len(ops) > maxOps {
		return nil, refusal("a batch holds at most %d operations, not %d: split it", maxOps, len(ops))
	}
	var requests [][]any
	var withResult []int
	isWrite := false
	for i, op := range ops {
		verb, known := verbs[op.Verb]
		if !known {
			return nil, refusal("there is no operation %q: use Load, Accum and the others", op.Verb)
		}
		requests = append(requests, []any{verb.command, t.name, op.Addr})
		if verb.value {
			requests[i] = append(requests[i], op.Value)
		}
		if verb.result {
			withResult = append(withResult, i)
		}
		isWrite = isWrite || verb.writes
	}
	all := func(id ...[]any) [][]any {
		if len(ops) == 1 {
			return [][]any{slices.Concat(slices.Concat(requests, id)...)}
		}
		return slices.Concat([][]any{{"MULTI"}}, requests, id, [][]any{{"EXEC"}})
	}
	var reply any
	var err error
	if isWrite {
		reply, err = t.client.write(ctx, all)
	} else {
		reply, err = t.client.read(ctx, all()...)
	}
	if codeOf(err) == ErrApplied.code && len(withResult) == 0 {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	replies := items(reply)
	if len(ops) == 1 {
		replies = []any{reply}
	}
	if len(replies) < len(ops) {
		return nil, refusal("%d operations got %d replies: check that this is atomikd", len(ops), len(replies))
	}
	results := make([]uint64, len(withResult))
	for i, at := range withResult {
		if results[i], err = parseState(replies[at]); err != nil {
			return nil, err
		}
	}
	return results, nil
}

func parseState(reply any) (uint64, error) {
	text, _ := reply.(string)
	state, err := strconv.ParseUint(text, 0, 64)
	if err != nil {
		return 0, refusal("the reply %q is not a state: check that this is atomikd", text)
	}
	return state, nil
}
