import Atomik.Spec

/-!
# Writes with ids

This follows `userspace/daemon/src/ids/memory.rs`, within one run of the daemon. That memory is
bounded, so here any write and any sender may be forgotten at any time. A floor here is one more than
the daemon's, and 0 where the daemon has none.
-/
namespace Atomik

structure WriteId where
  sender : Nat
  seq : Nat
  deriving DecidableEq

/-- A sender's highest `seq`, and the floor below which its writes are too old to judge. -/
structure Latest where
  seq : Nat
  floor : Nat

structure Memory where
  senders : Nat → Option Latest := fun _ => none
  /-- Recent writes that are not their sender's highest. -/
  history : List WriteId := []
  /-- The floor of every sender that is not remembered. -/
  floor : Nat := 0
  /-- Each write that has been applied, the latest first. No decision reads it. -/
  applied : List WriteId := []

inductive Verdict
  | new
  | known
  | tooOld
  deriving DecidableEq

def Memory.judge (m : Memory) (id : WriteId) : Verdict :=
  match m.senders id.sender with
  | some latest =>
    if id.seq = latest.seq ∨ id.seq < latest.seq ∧ id ∈ m.history then .known
    else if id.seq < latest.floor then .tooOld else .new
  | none => if id ∈ m.history then .known else if id.seq < m.floor then .tooOld else .new

def Memory.record (m : Memory) (id : WriteId) : Memory :=
  match m.senders id.sender with
  | some latest =>
    { m with senders := update m.senders id.sender (some { latest with seq := max latest.seq id.seq })
             history := { id with seq := min latest.seq id.seq } :: m.history }
  | none => { m with senders := update m.senders id.sender (some ⟨id.seq, m.floor⟩) }

inductive Happening
  | write (id : WriteId)
  | forgetWrite (id : WriteId)
  | forgetSender (sender : Nat)

def Memory.step (m : Memory) : Happening → Memory
  | .write id => if m.judge id = .new then { m.record id with applied := id :: m.applied } else m
  | .forgetWrite id =>
    if id ∉ m.history then m else
    let raised := (m.senders id.sender).map fun latest =>
      { latest with floor := max latest.floor (id.seq + 1) }
    { m with history := m.history.filter (· ≠ id), senders := update m.senders id.sender raised }
  | .forgetSender sender =>
    match m.senders sender with
    | some latest =>
      { m with senders := update m.senders sender none, floor := max m.floor (latest.seq + 1) }
    | none => m

def Memory.after (happenings : List Happening) : Memory := happenings.foldl Memory.step {}

/-! ## Lemmas -/

/-- The write is remembered, or lies below a floor. -/
def Memory.Covers (m : Memory) (id : WriteId) : Prop :=
  match m.senders id.sender with
  | some latest => id.seq = latest.seq ∨ id.seq < latest.seq ∧ (id.seq < latest.floor ∨ id ∈ m.history)
  | none => id.seq < m.floor

theorem Memory.Covers.not_new {m : Memory} {id} (h : m.Covers id) : m.judge id ≠ .new := by
  unfold Memory.judge
  cases found : m.senders id.sender <;> simp only [Memory.Covers, found] at h ⊢ <;> grind

theorem Memory.covers_record (m : Memory) (id) : (m.record id).Covers id := by
  cases found : m.senders id.sender with
  | none => simp [Memory.Covers, Memory.record, found, update]
  | some latest =>
    simp only [Memory.Covers, Memory.record, found, update, if_true]
    by_cases lower : id.seq < latest.seq
    · exact .inr ⟨by omega, .inr (by simp [Nat.min_eq_right (Nat.le_of_lt lower)])⟩
    · exact .inl (by omega)

theorem Memory.Covers.record {m : Memory} {id other} (h : m.Covers id) (new : m.judge other = .new) :
    (m.record other).Covers id := by
  obtain ⟨sender, seq⟩ := id
  obtain ⟨theirs, number⟩ := other
  by_cases same : sender = theirs
  · subst same
    cases found : m.senders sender <;>
      simp only [Memory.Covers, Memory.record, Memory.judge, found, update, if_true, List.mem_cons,
        WriteId.mk.injEq] at h new ⊢ <;> grind
  · cases found : m.senders theirs <;>
      simpa [Memory.Covers, Memory.record, found, update, same] using h

theorem Memory.Covers.step {m : Memory} {id} (h : m.Covers id) (next) : (m.step next).Covers id := by
  obtain ⟨sender, seq⟩ := id
  cases next with
  | write other =>
    simp only [Memory.step]
    split
    · exact h.record ‹_›
    · exact h
  | forgetWrite other =>
    obtain ⟨theirs, number⟩ := other
    simp only [Memory.step]
    split
    · exact h
    by_cases same : sender = theirs
    · subst same
      cases found : m.senders sender <;> simp [Memory.Covers, found, update] at h ⊢ <;> grind
    · simpa [Memory.Covers, update, same] using h
  | forgetSender other =>
    cases found : m.senders other with
    | none => simpa only [Memory.step, found] using h
    | some latest =>
      by_cases same : sender = other
      · simp only [Memory.Covers, Memory.step, same, found, update, if_true] at h ⊢; omega
      · cases own : m.senders sender <;>
          simp only [Memory.Covers, Memory.step, same, found, own, update, if_false] at h ⊢
        · omega
        · exact h

def Memory.Sound (m : Memory) : Prop := m.applied.Nodup ∧ ∀ id ∈ m.applied, m.Covers id

theorem Memory.Sound.step {m : Memory} (sound : m.Sound) (next) : (m.step next).Sound := by
  have kept (id) (h : id ∈ m.applied) := (sound.2 id h).step next
  have same (h : (m.step next).applied = m.applied) : (m.step next).Sound :=
    ⟨h ▸ sound.1, h ▸ kept⟩
  cases next with
  | write id =>
    by_cases new : m.judge id = .new
    · simp only [Memory.step, new, if_true] at kept ⊢
      exact ⟨List.nodup_cons.2 ⟨fun h => (sound.2 id h).not_new new, sound.1⟩,
        List.forall_mem_cons.2 ⟨m.covers_record id, kept⟩⟩
    · exact same (by simp [Memory.step, new])
  | forgetWrite | forgetSender => exact same (by simp only [Memory.step]; split <;> rfl)

/-- Nothing that is remembered reaches up to `bound`. -/
def Memory.Below (m : Memory) (bound : Nat) : Prop :=
  m.floor ≤ bound ∧ (∀ id ∈ m.history, id.seq < bound) ∧
    ∀ sender latest, m.senders sender = some latest → latest.seq < bound ∧ latest.floor ≤ bound

theorem update_all {P : Latest → Prop} {senders : Nat → Option Latest} {key new}
    (old : ∀ sender latest, senders sender = some latest → P latest)
    (h : ∀ latest, new = some latest → P latest) (sender latest) :
    update senders key new sender = some latest → P latest := by
  unfold update; split
  · exact h _
  · exact old _ _

theorem Memory.Below.step {m : Memory} {bound} (below : m.Below bound) (next)
    (lower : ∀ id, next = .write id → id.seq < bound) : (m.step next).Below bound := by
  have ⟨floor, history, senders⟩ := below
  cases next <;> simp only [Memory.step] <;> split <;> try exact below
  next id _ =>
    have lower := lower id rfl
    unfold Memory.record; split
    next latest found =>
      have own := senders _ _ found
      exact ⟨floor, List.forall_mem_cons.2 ⟨by dsimp only; omega, history⟩,
        update_all senders (by simp; omega)⟩
    next => exact ⟨floor, history, update_all senders (by simp; omega)⟩
  next id remembered =>
    have lower := history id (Decidable.not_not.1 remembered)
    refine ⟨floor, fun _ h => history _ (List.mem_filter.1 h).1, update_all senders ?_⟩
    cases found : m.senders id.sender with
    | none => nofun
    | some latest => have own := senders _ _ found; simp; omega
  next found =>
    have own := senders _ _ found
    exact ⟨by dsimp only; omega, history, update_all senders nofun⟩

/-! ## Theorems -/

/-- However often and in whatever order writes come, and whatever is forgotten in between, no id is
applied twice. -/
theorem applied_at_most_once (happenings : List Happening) (id : WriteId) :
    (Memory.after happenings).applied.count id ≤ 1 := by
  have sound : (Memory.after happenings).Sound :=
    List.foldlRecOn (motive := Memory.Sound) happenings _ ⟨.nil, nofun⟩ fun _ h next _ => h.step next
  exact List.nodup_iff_count.1 sound.1 id

/-- Whatever has been forgotten, a write whose `seq` is above all that came before is applied. -/
theorem highest_seq_is_applied (happenings : List Happening) (id : WriteId)
    (highest : ∀ earlier, .write earlier ∈ happenings → earlier.seq < id.seq) :
    id ∈ ((Memory.after happenings).step (.write id)).applied := by
  have below : (Memory.after happenings).Below id.seq :=
    List.foldlRecOn (motive := (Memory.Below · id.seq)) happenings _ ⟨Nat.zero_le _, nofun, nofun⟩
      fun _ h next came => h.step next fun earlier e => highest earlier (e ▸ came)
  obtain ⟨floor, history, senders⟩ := below
  have fresh : id ∉ (Memory.after happenings).history := fun h => Nat.lt_irrefl _ (history id h)
  have new : (Memory.after happenings).judge id = .new := by
    unfold Memory.judge; split
    next found =>
      have own := senders _ _ found
      rw [if_neg (by omega), if_neg (by omega)]
    next => rw [if_neg fresh, if_neg (by omega)]
  simp [Memory.step, new]

end Atomik
