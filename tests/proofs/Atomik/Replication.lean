import Atomik.Algebra

/-!
# Replication

This follows `ledger.rs` and `part.rs` in `userspace/daemon/src/replication`, for one block and
without compaction. The network is any list of messages that origins have sent: each may be missing,
repeated or late.
-/
namespace Atomik

abbrev Origin := Nat

structure Message where
  origin : Origin
  epoch : Nat
  /-- Whether it has all accumulators that are not 0, or only those that changed since `base`. -/
  whole : Bool
  base : Nat
  entries : List (Addr × Word)

/-- The accumulator that a message gives an address, if any. -/
def Message.says (m : Message) (addr : Addr) : Option Word :=
  (m.entries.lookup addr).or (if m.whole then some 0 else none)

/-- What a node holds of one origin. -/
structure Part where
  /-- The epoch of the latest whole message. -/
  floor : Nat := 0
  /-- The epoch up to which no change is missing. -/
  complete : Nat := 0
  latest : Nat := 0
  accumulators : Addr → Word := fun _ => 0
  /-- The epoch of a change that is later than `complete`, or 0. -/
  ahead : Addr → Nat := fun _ => 0

def Part.merge (part : Part) (m : Message) : Part :=
  let floor := if m.whole then max part.floor m.epoch else part.floor
  let completes := m.whole ∨ m.base ≠ 0
  if part.latest < m.base then part
  else if m.epoch ≤ part.floor ∨ m.epoch < part.complete then { part with floor }
  else {
    floor
    complete := if completes then m.epoch else part.complete
    latest := max part.latest m.epoch
    accumulators := fun addr =>
      if m.epoch ≤ part.ahead addr then part.accumulators addr
      else (m.says addr).getD (part.accumulators addr)
    ahead := fun addr =>
      if m.epoch < part.ahead addr then part.ahead addr
      else if completes then 0
      else if (m.says addr).isSome then m.epoch else part.ahead addr }

abbrev Ledger := Origin → Part

def Ledger.merge (ledger : Ledger) (m : Message) : Ledger :=
  update ledger m.origin ((ledger m.origin).merge m)

/-- A node's ledger after these messages have come, in this order. -/
def Ledger.after (received : List Message) : Ledger := received.foldl Ledger.merge fun _ => {}

/-- The XOR of what the ledger holds of these origins. -/
def Ledger.sum (ledger : Ledger) (origins : List Origin) (addr : Addr) : Word :=
  xorAll (origins.map fun origin => (ledger origin).accumulators addr)

/-- One origin's own deltas, epoch by epoch. -/
abbrev Log := List (List Delta)

def Log.accumulators (log : Log) (epoch : Nat) : Addr → Word := net (log.take epoch).flatten

/-- What a sender must keep to. What a message says is the origin's accumulator at its epoch, and
what it leaves unsaid has not changed at all since its base. -/
def Message.Truthful (m : Message) (log : Log) : Prop :=
  ∀ addr, match m.says addr with
    | some accumulator => log.accumulators m.epoch addr = accumulator
    | none => ∀ k, m.base ≤ k → k ≤ m.epoch → log.accumulators k addr = log.accumulators m.epoch addr

/-- A message from the end of the origin's log has come. If it builds on an epoch, as only a message
of changes does, the node had the origin up to there by then. -/
def HasLatest (received : List Message) (origin : Origin) (log : Log) : Prop :=
  log = [] ∨ ∃ before m later, received = before ++ m :: later ∧ m.origin = origin ∧
    log.length ≤ m.epoch ∧ m.base ≤ (Ledger.after before origin).latest

/-- A node's own accumulator, XOR the reference that the daemon sets from all other origins. -/
def nodeState (self : Origin) (origins : List Origin) (logs : Origin → Log)
    (received : List Message) (addr : Addr) : Word :=
  Context.state { reference := (Ledger.after received).sum (origins.erase self) addr
                  accumulator := net (logs self).flatten addr }

/-! ## Lemmas -/

/-- Each accumulator has been right from `complete`, or its own later epoch, up to `latest`. -/
def Part.Right (part : Part) (log : Log) : Prop :=
  part.floor ≤ part.complete ∧ part.complete ≤ part.latest ∧ ∀ addr, part.ahead addr ≤ part.latest ∧
    ∀ k, part.ahead addr ≤ k → part.complete ≤ k → k ≤ part.latest →
      log.accumulators k addr = part.accumulators addr

theorem Part.Right.merge {part : Part} {log m} (right : part.Right log) (truthful : m.Truthful log) :
    (part.merge m).Right log := by
  have ⟨floor, complete, each⟩ := right
  simp only [Part.merge]
  by_cases early : part.latest < m.base
  · rwa [if_pos early]
  by_cases stale : m.epoch ≤ part.floor ∨ m.epoch < part.complete
  · rw [if_neg early, if_pos stale]
    exact ⟨by dsimp only; split <;> omega, complete, each⟩
  rw [if_neg early, if_neg stale]
  refine ⟨by clear each; grind, by dsimp only; split <;> omega, fun addr => ?_⟩
  obtain ⟨bound, held⟩ := each addr
  have said := truthful addr
  have now := held part.latest
  have at_message := held m.epoch
  clear each
  cases found : m.says addr <;> simp only [found, Option.getD, Option.isSome] at said ⊢ <;> grind

theorem Ledger.fold_right {logs : Origin → Log} (received : List Message) (ledger : Ledger)
    (right : ∀ origin, (ledger origin).Right (logs origin))
    (truthful : ∀ m ∈ received, m.Truthful (logs m.origin)) (origin) :
    (received.foldl Ledger.merge ledger origin).Right (logs origin) := by
  induction received generalizing ledger with
  | nil => exact right origin
  | cons m rest ih =>
    refine ih _ (fun o => ?_) fun m h => truthful m (List.mem_cons_of_mem _ h)
    simp only [Ledger.merge, update]
    split
    · subst o; exact (right _).merge (truthful m List.mem_cons_self)
    · exact right o

theorem Ledger.after_right {logs : Origin → Log} {received : List Message}
    (truthful : ∀ m ∈ received, m.Truthful (logs m.origin)) (origin) :
    (Ledger.after received origin).Right (logs origin) :=
  Ledger.fold_right _ _ (by simp [Part.Right, Log.accumulators, net, xorAll]) truthful origin

theorem Part.latest_merge (part : Part) (m : Message) : (part.merge m).latest =
    if part.latest < m.base then part.latest
    else if m.epoch ≤ part.floor ∨ m.epoch < part.complete then part.latest
    else max part.latest m.epoch := by
  simp only [Part.merge, apply_ite Part.latest]

theorem Ledger.latest_rises (received : List Message) (ledger : Ledger) (origin) :
    (ledger origin).latest ≤ (received.foldl Ledger.merge ledger origin).latest := by
  induction received generalizing ledger with
  | nil => exact Nat.le_refl _
  | cons m rest ih =>
    refine Nat.le_trans ?_ (ih _)
    by_cases same : origin = m.origin <;> simp [Ledger.merge, update, same, Part.latest_merge]
    repeat' split
    all_goals omega

theorem net_flatMap (origins : List Origin) (deltas : Origin → List Delta) (addr) :
    net (origins.flatMap deltas) addr = xorAll (origins.map fun origin => net (deltas origin) addr) := by
  induction origins with
  | nil => rfl
  | cons _ _ ih => simp [net_append, xorAll, ih]

/-! ## Theorems -/

/-- Whatever was lost, repeated or reordered, a node holds of each origin a state that the origin
really had: the one at the latest epoch that the node has taken in. -/
theorem replica_never_invents_a_state (logs : Origin → Log) (received : List Message)
    (truthful : ∀ m ∈ received, m.Truthful (logs m.origin)) (origin : Origin) (addr : Addr) :
    let part := Ledger.after received origin
    part.accumulators addr = (logs origin).accumulators part.latest addr := by
  obtain ⟨_, complete, each⟩ := Ledger.after_right truthful origin
  exact ((each addr).2 _ (each addr).1 complete (Nat.le_refl _)).symm

/-- A node that has each other origin's latest message holds the XOR of all origins' deltas. -/
theorem replicas_converge (origins : List Origin) (logs : Origin → Log) (self : Origin)
    (member : self ∈ origins) (received : List Message)
    (truthful : ∀ m ∈ received, m.Truthful (logs m.origin))
    (latest : ∀ origin ∈ origins.erase self, HasLatest received origin (logs origin)) (addr : Addr) :
    nodeState self origins logs received addr =
      net (origins.flatMap fun origin => (logs origin).flatten) addr := by
  rw [net_flatMap, xorAll_erase _ member, BitVec.xor_comm]
  simp only [nodeState, Context.state, Ledger.sum]
  congr 2
  refine List.map_congr_left fun origin other => ?_
  rw [replica_never_invents_a_state logs received truthful, Log.accumulators, List.take_of_length_le]
  obtain empty | ⟨before, m, later, rfl, rfl, last, builds⟩ := latest origin other
  · simp [empty]
  · obtain ⟨floor, complete, -⟩ := Ledger.after_right (received := before) (logs := logs)
      (fun m h => truthful m (List.mem_append_left _ h)) m.origin
    have rises := Ledger.latest_rises later ((Ledger.after before).merge m) m.origin
    have taken : m.epoch ≤ ((Ledger.after before).merge m m.origin).latest := by
      simp only [Ledger.merge, update, if_true, Part.latest_merge]
      repeat' split
      all_goals omega
    simp only [Ledger.after, List.foldl_append, List.foldl_cons] at rises taken ⊢
    omega

end Atomik
