/-!
# The specification

What each operation does to a table when nothing else runs. The theorems are about these
definitions, and `Oracle.lean` runs them beside the engine.
-/
namespace Atomik

abbrev Word := BitVec 64
abbrev Addr := Nat

@[ext] structure Context where
  reference : Word
  accumulator : Word
  deriving DecidableEq

def Context.state (c : Context) : Word := c.reference ^^^ c.accumulator

def Context.clean (state : Word) : Context := ⟨state, 0⟩

def Context.accum (c : Context) (delta : Word) : Context := ⟨c.reference, c.accumulator ^^^ delta⟩

abbrev Table := Addr → Context

def Table.empty : Table := fun _ => .clean 0

/-- `f`, except that it gives `value` at `key`. -/
def update [DecidableEq α] (f : α → β) (key : α) (value : β) (k : α) : β :=
  if k = key then value else f k

inductive Action
  | load (state : Word)
  | accum (delta : Word)
  | read
  | swap
  | accumulator
  | exchange (state : Word)
  | expect (state : Word)
  | setReference (reference : Word)
  deriving DecidableEq

/-- The new context and the result, if there is one. `none` is an EXPECT that does not hold. -/
def Action.run (c : Context) : Action → Option (Context × List Word)
  | .load state => some (.clean state, [])
  | .accum delta => some (c.accum delta, [])
  | .read => some (c, [c.state])
  | .swap => some (.clean c.state, [c.state])
  | .accumulator => some (c, [c.accumulator])
  | .exchange state => some (.clean state, [c.state])
  | .expect state => if c.state = state then some (c, []) else none
  | .setReference reference => some (⟨reference, c.accumulator⟩, [])

/-- A single operation, such as READ, is a batch of one. -/
abbrev Batch := List (Addr × Action)

inductive Reply
  | ok (results : List Word)
  | unexpected (index : Nat) (found : Word)
  deriving DecidableEq

/-- Runs a batch in order. If an EXPECT fails, the table stays as it was. -/
def Table.apply (t : Table) : Batch → Table × Reply
  | [] => (t, .ok [])
  | (addr, action) :: rest =>
    match action.run (t addr) with
    | none => (t, .unexpected 0 (t addr).state)
    | some (context, result) =>
      match Table.apply (update t addr context) rest with
      | (after, .ok results) => (after, .ok (result ++ results))
      | (_, .unexpected index found) => (t, .unexpected (index + 1) found)

abbrev Delta := Addr × Word

/-- The batch that ACCUMs each of the deltas. -/
def accums (deltas : List Delta) : Batch := deltas.map fun (addr, delta) => (addr, .accum delta)

/-- The table after those ACCUMs. -/
def Table.accumAll (t : Table) (deltas : List Delta) : Table := (t.apply (accums deltas)).1

/-- Takes back the last `steps` of one writer's deltas, by applying them again. -/
def Table.rollback (t : Table) (mine : List Delta) (steps : Nat) : Table :=
  t.accumAll (mine.drop (mine.length - steps))

/-- ACCUMs what another context has accumulated. -/
def Context.merge (c source : Context) : Context := c.accum source.accumulator

/-- A copy of the table, and the table after a SWAP of every context. -/
def Table.checkpoint (t : Table) : Table × Table := (t, fun addr => .clean (t addr).state)

end Atomik
