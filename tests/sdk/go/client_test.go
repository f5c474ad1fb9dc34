package user

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"iter"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"atomik.internal/atomik"
)

var ctx = context.Background()

func beside(name string) string { return filepath.Join(filepath.Dir(os.Getenv("ATOMIK_SOCKET")), name) }

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	ok(err)
	return value
}

func errOf[T any](_ T, err error) error { return err }

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func says(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %q", err, text)
	}
}

// open gives the test's own table, through that socket.
func open(t *testing.T, socket string, options atomik.Options) (*atomik.Client, *atomik.Table) {
	options.Socket = beside(socket)
	client, err := atomik.Dial(ctx, options)
	for tries := 0; socket == "flaky.sock" && err != nil && tries < 50; tries++ {
		client, err = atomik.Dial(ctx, options)
	}
	ok(err)
	t.Cleanup(func() { client.Close() })
	table := client.Table(t.Name())
	ok(table.Ensure(ctx, 8))
	return client, table
}

func direct(t *testing.T) (*atomik.Client, *atomik.Table) {
	return open(t, "daemon.sock", atomik.Options{})
}

func TestAll64BitsAreKept(t *testing.T) {
	client, table := direct(t)
	ok(table.Load(ctx, 1, math.MaxUint64))
	ok(table.Accum(ctx, 1, 1))
	equal(t, must(table.Read(ctx, 1)), math.MaxUint64-1)
	equal(t, must(table.Accumulator(ctx, 1)), 1)
	equal(t, must(table.Swap(ctx, 1)), math.MaxUint64-1)
	equal(t, must(table.Accumulator(ctx, 1)), 0)
	equal(t, must(table.Exchange(ctx, 1, 0)), math.MaxUint64-1)
	equal(t, must(table.Read(ctx, 1)), 0)
	ok(client.Sync(ctx))
}

func TestTablesAreMadeListedAndRemoved(t *testing.T) {
	client, _ := direct(t)
	table, group := client.Table("listed"), uint32(os.Getgid())
	ok(table.EnsureWith(ctx, 3, atomik.Settings{Mode: 0o640, Group: &group}))
	ok(table.Ensure(ctx, 3))
	is(t, table.Ensure(ctx, 4), atomik.ErrMismatch)
	is(t, table.EnsureWith(ctx, 3, atomik.Settings{Replicated: true}), atomik.ErrMismatch)
	for range 2 {
		ok(client.Table("replicated").EnsureWith(ctx, 3, atomik.Settings{Replicated: true}))
	}
	info := atomik.TableInfo{Name: "listed", Contexts: 3, Mode: 0o640, UID: uint32(os.Getuid()), GID: group}
	equal(t, slices.Contains(must(client.List(ctx)), info), true)
	ok(table.Remove(ctx))
	says(t, errOf(table.Read(ctx, 0)), "there is no table")
	says(t, table.Ensure(ctx, 0), "cannot have 0 contexts")
}

func TestABatchIsWholeOrNothing(t *testing.T) {
	_, table := direct(t)
	results := must(table.Apply(ctx, atomik.Expect(0, 0), atomik.Load(0, 6), atomik.Read(0), atomik.Exchange(0, 7), atomik.Swap(0)))
	equal(t, results, []uint64{6, 6, 7})
	is(t, errOf(table.Apply(ctx, atomik.Accum(1, 1), atomik.Expect(0, 0))), atomik.ErrUnexpected)
	says(t, errOf(table.Apply(ctx, atomik.Accum(1, 1), atomik.Read(8))), "operation 2: address 8 is out of range")
	full := append(slices.Repeat([]atomik.Op{atomik.Accum(1, 5)}, 4095), atomik.Read(1))
	equal(t, must(table.Apply(ctx, full...)), []uint64{5})
	says(t, errOf(table.Apply(ctx, append(full, atomik.Read(1))...)), "at most 4096")
}

func TestBadInputIsRefused(t *testing.T) {
	client, table := direct(t)
	for _, name := range []string{"", "a b", "a\n", strings.Repeat("a", 600)} {
		says(t, client.Table(name).Accum(ctx, 0, 1), "not a table's name")
	}
	says(t, errOf(table.Apply(ctx, atomik.Op{Verb: "REMOVE"})), "no operation")
	is(t, errOf(atomik.Dial(ctx, atomik.Options{Socket: beside("missing")})), atomik.ErrDisconnected)
	says(t, errOf(atomik.Dial(ctx, atomik.Options{Socket: "a", Addr: "b"})), "either Socket or Addr")
}

func TestLostRepliesChangeNothing(t *testing.T) {
	_, table := open(t, "flaky.sock", atomik.Options{ReplyTimeout: 500 * time.Millisecond, RetryFor: time.Minute})
	var sums, swapped [8]uint64
	var workers sync.WaitGroup
	for worker := range sums {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for range 40 {
				a, b := rand.Uint64(), rand.Uint64()
				ok(table.Accum(ctx, 0, a))
				swapped[worker] ^= must(table.Apply(ctx, atomik.Accum(0, b), atomik.Accum(1, a^b), atomik.Exchange(0, 0)))[0]
				sums[worker] ^= a ^ b
			}
		}()
	}
	workers.Wait()
	var sum, taken uint64
	for worker := range sums {
		sum, taken = sum^sums[worker], taken^swapped[worker]
	}
	equal(t, taken, sum)
	equal(t, must(table.Apply(ctx, atomik.Read(0), atomik.Read(1))), []uint64{0, sum})
}

func TestAWriteInDoubtSaysSo(t *testing.T) {
	_, table := open(t, "mute.sock", atomik.Options{RetryFor: 200 * time.Millisecond})
	is(t, table.Accum(ctx, 0, 5), atomik.ErrUnknown)
	equal(t, must(table.Read(ctx, 0)), 5)
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	err := table.Accum(cancelled, 0, 1)
	is(t, err, context.Canceled)
	equal(t, errors.Is(err, atomik.ErrUnknown), false)
	equal(t, must(table.Read(ctx, 0)), 5)
}

func TestARestartAppliesNothingTwice(t *testing.T) {
	_, table := open(t, "restart.sock", atomik.Options{})
	woken := make(chan uint64)
	go func() { woken <- must(table.Wait(ctx, 0, atomik.Equals(6))) }()
	next, stop := iter.Pull2(table.Subscribe(ctx))
	defer stop()
	change, _, _ := next()
	equal(t, change, atomik.Change{All: true, States: map[uint32]uint64{}})
	ok(table.Accum(ctx, 0, 5))
	is(t, errOf(table.Exchange(ctx, 0, 6)), atomik.ErrApplied)
	equal(t, <-woken, 6)
	for !change.All || change.States[0] != 6 {
		var err error
		change, err, _ = next()
		ok(err)
	}
}

func replica(t *testing.T, socket string) *atomik.Table {
	client := must(atomik.Dial(ctx, atomik.Options{Socket: beside(socket)}))
	t.Cleanup(func() { client.Close() })
	table := client.Table(t.Name() + "-replica")
	ok(table.EnsureWith(ctx, 8, atomik.Settings{Replicated: true}))
	return table
}

func TestAnotherNodeAppliesNoWriteThatTheFirstMayHave(t *testing.T) {
	first, second, table := replica(t, "daemon.sock"), replica(t, "own.sock"), replica(t, "switch.sock")
	is(t, table.Accum(ctx, 0, 1), atomik.ErrUnknown)
	ok(table.Accum(ctx, 0, 2))
	equal(t, []uint64{must(first.Read(ctx, 0)), must(second.Read(ctx, 0))}, []uint64{1, 2})
}

func TestAWriteThatIsNewOutlastsItsWord(t *testing.T) {
	table := replica(t, "own.sock")
	ok(table.Accum(ctx, 0, 1))
	_, restarts := open(t, "restart.sock", atomik.Options{})
	ok(restarts.Accum(ctx, 0, 1))
	must(table.Read(ctx, 0))
	ok(table.Accum(ctx, 0, 2))
	equal(t, must(table.Read(ctx, 0)), 3)
}

func TestACancelledWaitHoldsUpNothing(t *testing.T) {
	client, table := direct(t)
	waiting, cancel := context.WithCancel(ctx)
	ended := make(chan error)
	for range 40 {
		go func() { ended <- errOf(table.Wait(waiting, 0, atomik.Equals(99))) }()
	}
	go func() {
		equal(t, must(table.Wait(ctx, 0, atomik.Differs(0).Masked(0xf0))), 0x11)
		ended <- nil
	}()
	// More than the daemon has room for, were their connections left open.
	for range 1100 {
		brief, end := context.WithTimeout(ctx, time.Millisecond)
		is(t, errOf(table.Wait(brief, 0, atomik.Equals(99))), context.DeadlineExceeded)
		end()
	}
	ok(table.Accum(ctx, 0, 0x01))
	ok(table.Accum(ctx, 0, 0x10))
	ok(<-ended)
	cancel()
	for range 40 {
		is(t, <-ended, context.Canceled)
	}
	equal(t, must(table.Wait(ctx, 0, atomik.Equals(0x11))), 0x11)
	go func() { ended <- errOf(table.Wait(ctx, 0, atomik.Equals(99))) }()
	ok(client.Close())
	is(t, <-ended, atomik.ErrClosed)
	is(t, table.Accum(ctx, 0, 1), atomik.ErrClosed)
}

func TestASubscriptionFollowsTheTable(t *testing.T) {
	client, table := direct(t)
	ok(table.Load(ctx, 3, math.MaxUint64))
	next, stop := iter.Pull2(table.Subscribe(ctx))
	defer stop()
	change, _, _ := next()
	equal(t, change, atomik.Change{All: true, States: map[uint32]uint64{3: math.MaxUint64}})
	mirror, want := change.States, map[uint32]uint64{3: 0, 7: 100}
	ok(table.Load(ctx, 3, 0))
	for state := range uint64(101) {
		ok(table.Load(ctx, 7, state))
	}
	for !maps.Equal(mirror, want) {
		change, err, _ := next()
		ok(err)
		maps.Copy(mirror, change.States)
	}

	following, cancel := context.WithCancel(ctx)
	var last error
	for _, last = range table.Subscribe(following) {
		cancel()
	}
	cancel()
	is(t, last, context.Canceled)
	for _, last = range client.Table("missing").Subscribe(ctx) {
	}
	says(t, last, "there is no table")
	ok(table.Remove(ctx))
	for last = nil; last == nil; {
		_, last, _ = next()
	}
	says(t, last, "removed")
}

func TestTLSAndAPassword(t *testing.T) {
	_, table := direct(t)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(beside("cert.pem"))))
	options := atomik.Options{Addr: "127.0.0.1:" + os.Getenv("ATOMIK_TEST_PORT"), TLS: &tls.Config{RootCAs: roots}}
	options.Password = "wrong"
	var refused *atomik.Error
	errors.As(errOf(atomik.Dial(ctx, options)), &refused)
	equal(t, refused.Code(), "WRONGPASS")
	options.Password = "sesame"
	client := must(atomik.Dial(ctx, options))
	defer client.Close()
	ok(client.Table(t.Name()).Accum(ctx, 0, 9))
	equal(t, must(client.Table(t.Name()).Wait(ctx, 0, atomik.Equals(9))), must(table.Read(ctx, 0)))
	options.TLS = &tls.Config{}
	says(t, errOf(atomik.Dial(ctx, options)), "certificate")
}
