import Atomik.Algebra
import Atomik.Linearizable

/-!
# A model of the engine's steps

This follows `module/engine`: `try_accum_all` in `table.rs` for the fast path, `loan.rs` for READ
from a loan, and `transact`, `freeze` and `collect` for the rest. Threads and CPUs are numbers with no
bound. Any thread may take its next step at any time, on any CPU. Memory is sequentially consistent.

Where the engine makes a choice, the model allows every choice. So it has more runs than the engine.
-/
namespace Atomik

abbrev Cpu := Nat

/-- Where a thread is in its call. -/
inductive Phase
  | idle
  /-- It holds no lock yet. -/
  | called (batch : Batch)
  /-- It holds a CPU's lock, and has found the gate down at the addresses in `passed`. -/
  | writing (cpu : Cpu) (deltas : List Delta) (passed : List Addr)
  /-- It holds the mutex. -/
  | locked (batch : Batch)
  /-- It holds the mutex, has raised the gate, and has emptied the words in `visited`. -/
  | freezing (batch : Batch) (visited : List (Cpu × Addr))
  /-- It has run its batch, and still holds the mutex. -/
  | applied (reply : Reply)
  | returning (reply : Reply)

def Phase.holdsMutex : Phase → Bool
  | .locked .. | .freezing .. | .applied .. => true
  | _ => false

structure Engine where
  base : Table
  /-- The CPUs that have a shard. -/
  seats : List Cpu
  shard : Cpu → Addr → Word
  gate : Addr → Bool
  /-- The CPU that has borrowed the base's contexts, and those as they were lent. -/
  loan : Option (Cpu × Table)
  phase : Thread → Phase
  /-- What the callers have seen so far. No step reads it. -/
  history : List Event

namespace Engine

def new (start : Table) : Engine :=
  ⟨start, [], fun _ _ => 0, fun _ => false, none, fun _ => .idle, []⟩

def mutexFree (s : Engine) : Prop := ∀ t, (s.phase t).holdsMutex = false

def cpuFree (s : Engine) (cpu : Cpu) : Prop := ∀ t deltas passed, s.phase t ≠ .writing cpu deltas passed

/-- One step of one thread. If `gated` is false, writers ignore the gate, and nothing else differs. -/
inductive Step (gated : Bool) (s : Engine) : Engine → Prop
  | call (t batch) : s.phase t = .idle →
      Step gated s { s with phase := update s.phase t (.called batch)
                            history := s.history ++ [.call t batch] }
  | ret (t reply) : s.phase t = .returning reply →
      Step gated s { s with phase := update s.phase t .idle
                            history := s.history ++ [.ret t reply] }

  /-- The fast path: a batch of nothing but ACCUMs takes the lock of a CPU that has a shard. -/
  | lockCpu (t cpu deltas) : s.phase t = .called (accums deltas) → cpu ∈ s.seats → s.cpuFree cpu →
      Step gated s { s with phase := update s.phase t (.writing cpu deltas []) }
  /-- It looks at the gate for one address. The gate may rise right afterwards. -/
  | passGate (t cpu deltas passed addr) : s.phase t = .writing cpu deltas passed →
      (gated → s.gate addr = false) →
      Step gated s { s with phase := update s.phase t (.writing cpu deltas (addr :: passed)) }
  /-- It gives up the fast path, as it must if the gate stays up. -/
  | turnBack (t cpu deltas passed) : s.phase t = .writing cpu deltas passed →
      Step gated s { s with phase := update s.phase t (.called (accums deltas)) }
  /-- Once all its addresses have passed, it writes the shard and releases the CPU's lock. -/
  | writeShard (t cpu deltas passed) : s.phase t = .writing cpu deltas passed →
      (∀ delta ∈ deltas, delta.1 ∈ passed) →
      Step gated s { s with shard := update s.shard cpu fun a => s.shard cpu a ^^^ net deltas a
                            phase := update s.phase t (.returning (.ok [])) }

  /-- A READ on a CPU that has the loan needs only that CPU's lock. -/
  | readLoan (t cpu addr lent) : s.phase t = .called [(addr, .read)] → s.loan = some (cpu, lent) →
      s.cpuFree cpu →
      Step gated s { s with phase := update s.phase t (.returning
        (.ok [(lent addr).state ^^^ if cpu ∈ s.seats then s.shard cpu addr else 0])) }

  /-- The slow path, which any batch may take. It first takes back any loan. -/
  | lockMutex (t batch) : s.phase t = .called batch → s.mutexFree →
      Step gated s { s with loan := none, phase := update s.phase t (.locked batch) }
  /-- ACCUMs go straight to the base, with no freeze. -/
  | writeBase (t deltas) : s.phase t = .locked (accums deltas) →
      Step gated s { s with base := s.base.accumAll deltas
                            phase := update s.phase t (.applied (.ok [])) }
  /-- The gate rises over the batch's addresses, and perhaps over others. -/
  | raiseGate (t batch gate) : s.phase t = .locked batch → (∀ op ∈ batch, gate op.1 = true) →
      Step gated s { s with gate, phase := update s.phase t (.freezing batch []) }
  /-- One word of one shard moves into the base, under that CPU's lock alone. -/
  | visit (t batch visited cpu addr) : s.phase t = .freezing batch visited → cpu ∈ s.seats →
      s.cpuFree cpu →
      Step gated s { s with base := update s.base addr ((s.base addr).accum (s.shard cpu addr))
                            shard := update s.shard cpu (update (s.shard cpu) addr 0)
                            phase := update s.phase t (.freezing batch ((cpu, addr) :: visited)) }
  /-- Once each shard has been visited for each address, the batch runs on the base alone. -/
  | run (t batch visited) : s.phase t = .freezing batch visited →
      (∀ cpu ∈ s.seats, ∀ op ∈ batch, (cpu, op.1) ∈ visited) →
      Step gated s { s with base := (s.base.apply batch).1
                            phase := update s.phase t (.applied (s.base.apply batch).2) }
  /-- The gate falls, except where waiters and views keep it up. -/
  | lowerGate (t reply gate) : s.phase t = .applied reply → Step gated s { s with gate }
  /-- The contexts are lent to a CPU, if no other has a shard. -/
  | lend (t reply cpu) : s.phase t = .applied reply → (∀ other ∈ s.seats, other = cpu) →
      Step gated s { s with loan := some (cpu, s.base) }
  | unlockMutex (t reply) : s.phase t = .applied reply →
      Step gated s { s with phase := update s.phase t (.returning reply) }

  /-- A CPU is given an empty shard, under the mutex. -/
  | addShard (cpu) : s.mutexFree → cpu ∉ s.seats →
      Step gated s { s with loan := none, seats := cpu :: s.seats, shard := update s.shard cpu fun _ => 0 }
  /-- A shard that has been emptied is freed. -/
  | freeShard (cpu) : cpu ∈ s.seats → s.cpuFree cpu → (∀ addr, s.shard cpu addr = 0) →
      Step gated s { s with seats := s.seats.erase cpu }

/-- The states that some interleaving of steps leads to. -/
inductive Reachable (gated : Bool) (start : Table) : Engine → Prop
  | new : Reachable gated start (.new start)
  | step : Reachable gated start s → Step gated s next → Reachable gated start next

end Engine
end Atomik
