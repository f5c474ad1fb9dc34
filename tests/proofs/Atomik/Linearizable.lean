import Atomik.Spec

/-!
# Linearizability

A history is what the callers see: their calls and the replies, in order of time. It is
linearizable if each call can be given one instant, after it began and before it returned, at which
it acts on one table as the specification says. A call that has not returned may have acted or not.
-/
namespace Atomik

abbrev Thread := Nat

inductive Event
  | call (thread : Thread) (batch : Batch)
  | ret (thread : Thread) (reply : Reply)
  deriving DecidableEq

inductive Status
  | idle
  | called (batch : Batch)
  | acted (reply : Reply)

/-- The histories of an ideal table, with the table and each thread's status at their end. -/
inductive Ideal (start : Table) : List Event → Table → (Thread → Status) → Prop
  | start : Ideal start [] start fun _ => .idle
  | call : Ideal start history table status → status t = .idle →
      Ideal start (history ++ [.call t batch]) table (update status t (.called batch))
  | act : Ideal start history table status → status t = .called batch →
      Ideal start history (table.apply batch).1 (update status t (.acted (table.apply batch).2))
  | ret : Ideal start history table status → status t = .acted reply →
      Ideal start (history ++ [.ret t reply]) table (update status t .idle)

def Linearizable (start : Table) (history : List Event) : Prop :=
  ∃ table status, Ideal start history table status

end Atomik
