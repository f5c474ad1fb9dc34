package atomik

import (
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Error is a call that the daemon refused, or that did not reach it.
type Error struct {
	code, message string
	cause         error
}

// These are for [errors.Is]. After any error but the first two, a write was not applied.
var (
	// ErrUnknown is a write that may or may not have been applied.
	ErrUnknown = &Error{code: "UNKNOWN", message: "the write may or may not have been applied"}
	// ErrApplied is a write that was applied, and whose results went with a restart of the daemon.
	ErrApplied = &Error{code: "APPLIED", message: "the write's results are lost"}
	// ErrUnexpected is a batch in which an [Expect] did not hold.
	ErrUnexpected = &Error{code: "UNEXPECTED", message: "a context is not as expected"}
	// ErrMismatch is a table of another size, or one that should be replicated and is not.
	ErrMismatch = &Error{code: "MISMATCH", message: "the table is not as asked"}
	// ErrDisconnected is a daemon that could not be reached.
	ErrDisconnected = &Error{code: "DISCONNECTED", message: "cannot reach atomikd"}
	// ErrClosed is a call on a client that has been closed.
	ErrClosed = &Error{code: "CLOSED", message: "the client was closed: dial again"}
)

func (e *Error) Error() string { return "atomik: " + e.message }

// Code is the daemon's own, such as NOPERM or ERR, or else DISCONNECTED, CLOSED or MISMATCH.
func (e *Error) Code() string { return e.code }

// Unwrap returns the cause, such as the error of a context that was cancelled.
func (e *Error) Unwrap() error { return e.cause }

// Is reports whether target has the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.code == e.code
}

func refusal(format string, values ...any) error {
	return &Error{code: "ERR", message: fmt.Sprintf(format, values...)}
}

func codeOf(err error) string {
	if own := (*Error)(nil); errors.As(err, &own) {
		return own.code
	}
	return ""
}

// translate gives an error of go-redis a code.
func translate(err error) error {
	if err == nil || codeOf(err) != "" {
		return err
	}
	if reply := redis.Error(nil); errors.As(err, &reply) {
		code, message, _ := strings.Cut(reply.Error(), " ")
		return &Error{code: code, message: message}
	}
	const format = "cannot reach atomikd (%v): check that it runs, and that you may use its socket"
	return &Error{ErrDisconnected.code, fmt.Sprintf(format, err), err}
}

func unknownOutcome(cause error) error {
	reason := strings.TrimPrefix(cause.Error(), "atomik: ")
	return &Error{ErrUnknown.code, ErrUnknown.message + ", so sync and read the table: " + reason, cause}
}

// notSent is a connection that could not be made.
type notSent struct{ error }

func (e notSent) Unwrap() error { return e.error }

func wasSent(err error) bool { return !errors.As(err, new(notSent)) }
