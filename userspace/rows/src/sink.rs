//! Reducing rows to records, on one thread.

use crate::{
    format::json,
    keys,
    names::{self, Name},
    plan::{Plan, Role},
    spill::{
        self,
        record::{self, Record},
    },
    tally::{ColumnTally, Tally, BUCKETS, MAX_COLUMNS},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use atomik::Column;
use std::collections::HashMap;

/// What to do with one value of each row.
struct Step {
    at: usize,
    /// In the tally.
    column: usize,
    seed: Column,
    /// The id of its column, if that is unsettled.
    unsettled: Option<u64>,
    /// Whether an empty value is no value, as in a column that has no name.
    optional: bool,
    /// How a record names the column.
    label: Vec<u8>,
}

/// Aligned, so that those of two threads share no cache line.
#[repr(align(128))]
pub struct Sink<'a> {
    pub plan: &'a Plan,
    pub tally: Tally,
    /// The places of the tally's columns.
    places: HashMap<Name, usize>,
    /// Added to a line's number, to tell the lines of several files apart.
    pub lines_before: u64,
    parts: Vec<keys::Part>,
    steps: Vec<Step>,
    /// The place of a column with no name that is left out as row numbers.
    index: Option<usize>,
    /// Whether no step needs more than a hash of its value as it is.
    plain: bool,
    /// The columns that every row has had since the layout was set, and how many rows that is.
    constant: (Vec<usize>, u64),
    key: Vec<u8>,
    rest: Vec<u8>,
    scratch: Vec<u8>,
    spill: spill::Writer,
}

impl<'a> Sink<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            tally: Tally::new(),
            places: HashMap::new(),
            lines_before: 0,
            parts: Vec::new(),
            steps: Vec::new(),
            index: None,
            plain: false,
            constant: (Vec::new(), 0),
            key: Vec::new(),
            rest: Vec::new(),
            scratch: Vec::new(),
            spill: spill::Writer::new(),
        }
    }

    fn end_layout(&mut self) {
        let (columns, rows) = std::mem::take(&mut self.constant);
        (columns.into_iter()).for_each(|column| self.tally.columns[column].rows += rows);
        let kept = MAX_COLUMNS.max(self.plan.columns.len());
        for column in self
            .tally
            .columns
            .drain(kept.min(self.tally.columns.len())..)
        {
            self.places.remove(&column.name);
            self.tally.partial = true;
        }
    }

    fn column(&mut self, name: &[u8], in_key: bool) -> usize {
        if let Some(&place) = self.places.get(name) {
            return place;
        }
        self.places.insert(name.into(), self.tally.columns.len());
        self.tally.columns.push(ColumnTally {
            name: name.into(),
            role: if in_key {
                Role::Unused
            } else {
                self.plan.role(name)
            },
            declared: false,
            rows: 0,
            sums: [0; BUCKETS],
        });
        self.tally.columns.len() - 1
    }

    /// Sets the names of the values of the rows to come. If a header has `declared` them, only the
    /// first that is empty counts.
    pub fn lay_out<T: AsRef<[u8]>>(&mut self, names: &[T], declared: bool) -> Result<()> {
        self.end_layout();
        let plan = self.plan;
        self.parts = keys::find(&plan.keys, names, plan.cleaning.normalize).map_err(|name| {
            let names = names::list(names);
            anyhow!(
                "there is no {name:?} among [{names}]: give a --key that every row has; or, if the \
                 rows are within a member, take them out as `jq .rows` does"
            )
        })?;
        self.steps.clear();
        self.index = None;
        let mut unnamed = false;
        for (at, name) in names.iter().map(AsRef::as_ref).enumerate() {
            let in_key = (self.parts.iter()).any(|part| part.column == at && part.path.is_none());
            let optional = declared && name.is_empty() && !in_key;
            if declared && name.is_empty() && std::mem::replace(&mut unnamed, true) {
                continue;
            }
            let column = self.column(name, in_key);
            let tally = &mut self.tally.columns[column];
            let left_out = matches!(tally.role, Role::Alone | Role::Unsettled(_));
            if left_out && name.is_empty() && plan.is_index(name) {
                self.index = Some(at);
            }
            // An index that is left out is taken to have values.
            tally.declared |= declared && (!optional || (at == 0 && tally.role.seed().is_none()));
            self.constant.0.extend((!optional).then_some(column));
            let (seed, unsettled) = match &tally.role {
                _ if in_key => continue,
                Role::Unused | Role::Alone => continue,
                Role::Compared(seed) => (seed, None),
                Role::Unsettled(seed) => (seed, Some(record::column_id(name))),
            };
            let label = plan
                .keeps_values
                .then(|| record::label(&plan.columns, name));
            self.steps.push(Step {
                at,
                column,
                seed: Column::new(seed),
                unsettled,
                optional,
                label: label.unwrap_or_default(),
            });
        }
        self.plain = plan.cleaning.is_idle()
            && !plan.cleaning.typed
            && !plan.keeps_values
            && !self.parts.is_empty()
            && self.parts.iter().all(|part| part.path.is_none())
            && (self.steps.iter()).all(|step| step.unsettled.is_none() && !step.optional);
        self.order_steps()
    }

    /// Puts them in the order of a key that is the whole row, and refuses two with one name.
    fn order_steps(&mut self) -> Result<()> {
        let columns = &self.tally.columns;
        let name = |step: &Step| match &columns[step.column].role {
            Role::Compared(name) => Some(name),
            _ => None,
        };
        let mut order: Vec<_> = self
            .steps
            .iter()
            .filter(|step| name(step).is_some())
            .collect();
        order.sort_by_key(|step| name(step));
        if let Some(pair) = order.windows(2).find(|pair| name(pair[0]) == name(pair[1])) {
            let [a, b] = [0, 1].map(|at| names::show(&columns[pair[at].column].name));
            bail!("the columns {a} and {b} count as one name here: rename one, or --ignore it");
        }
        if self.parts.is_empty() {
            self.steps.sort_by_key(name);
        }
        Ok(())
    }

    /// The place of a column of the key.
    pub fn key_column(&self) -> Option<usize> {
        self.parts.first().map(|part| part.column)
    }

    /// Adds the row on `line`. `value` gives the value at each place of the layout, or NULL.
    #[inline(never)]
    pub fn add<'v>(&mut self, line: u64, value: impl Fn(usize) -> Option<&'v [u8]>) -> Result<()> {
        if let Some(text) = self.index.and_then(&value) {
            ensure!(
                text.trim_ascii().iter().all(u8::is_ascii_digit),
                "the first column has no name, and {} is not a row number: give --key '' if it is \
                 the key, --ignore '' to leave it out, or name it in --columns as ''",
                names::show(text)
            );
        }
        if !self.plain {
            return self.add_slowly(line, &value);
        }
        let key = match &self.parts[..] {
            [only] => value(only.column).context(keys::NULL_KEY)?,
            _ => self.make_key(&value).map(|()| &self.key[..])?,
        };
        let (key_hash, tally) = (record::key_hash(key), &mut self.tally);
        let (bucket, mut fields) = (tally.count(key_hash), 0u64);
        for step in &self.steps {
            let hash = match value(step.at) {
                Some(text @ [_, ..]) => step.seed.field_hash(Some(text)),
                nothing => {
                    tally.has_null |= nothing.is_none();
                    tally.has_empty_string |= nothing.is_some();
                    step.seed.field_hash(nothing)
                }
            };
            tally.add(step.column, bucket, key_hash, hash);
            fields = fields.wrapping_add(hash);
        }
        self.constant.1 += 1;
        let (place, rest) = (self.lines_before + line, &self.rest);
        self.spill.push(
            key_hash,
            &Record {
                fields,
                place,
                key,
                rest,
            },
        )?;
        self.rest.clear();
        Ok(())
    }

    /// Notes how the first release read the row that is added next.
    pub fn add_folded<'v>(&mut self, value: &impl Fn(usize) -> Option<&'v [u8]>) -> Result<()> {
        self.tally.has_converted_line_end = true;
        if self.plan.keeps_folded {
            self.make_key(value)?;
            let values = self.steps.iter().map(|step| (step, value(step.at)));
            let hashes = values.filter(|(step, value)| step.has(*value));
            let hashes = hashes.map(|(step, value)| step.seed.field_hash(value));
            record::put_folded(&mut self.rest, &self.key, hashes.fold(0, u64::wrapping_add));
        }
        Ok(())
    }

    fn make_key<'v>(&mut self, value: &impl Fn(usize) -> Option<&'v [u8]>) -> Result<()> {
        let (mut keyed, several) = (self.parts.is_empty(), self.parts.len() > 1);
        self.key.clear();
        for (index, part) in self.parts.iter().enumerate() {
            let member;
            let mut text = value(part.column);
            if let Some(path) = &part.path {
                member = json::canonical::member(text, path).with_context(|| {
                    format!(
                        "there is no {:?}: give a --key that every row has",
                        part.name
                    )
                })?;
                text = member.as_deref();
            } else if self.plan.cleaning.typed {
                text = text.map(json::unmarked);
            }
            let text = self.plan.cleaning.key(text, &mut self.scratch);
            keyed |= text.is_some();
            keys::append(&mut self.key, text, index, several);
        }
        ensure!(keyed, keys::NULL_KEY);
        Ok(())
    }

    /// [`Sink::add`], for any plan.
    #[inline(never)]
    fn add_slowly<'v>(
        &mut self,
        line: u64,
        value: &impl Fn(usize) -> Option<&'v [u8]>,
    ) -> Result<()> {
        self.make_key(value)?;
        // Without a key, a value cannot be tied to its row.
        let tie = if self.parts.is_empty() {
            0
        } else {
            record::key_hash(&self.key)
        };
        let bucket = self.tally.count(tie);
        let (mut fields, mut in_key) = (0u64, 0);
        for step in &self.steps {
            let value = value(step.at);
            if !step.has(value) {
                continue;
            }
            self.tally.columns[step.column].rows += u64::from(step.optional);
            let value = self.plan.cleaning.value(value, &mut self.scratch);
            self.tally.has_null |= value.is_none();
            self.tally.has_empty_string |= value.is_some_and(<[u8]>::is_empty);
            let hash = step.seed.field_hash(value);
            self.tally.add(step.column, bucket, tie, hash);
            if let Some(id) = step.unsettled {
                record::put_unsettled(&mut self.rest, id, hash);
                continue;
            }
            fields = fields.wrapping_add(hash);
            if self.parts.is_empty() {
                let typed = self.plan.cleaning.typed;
                let value = value.map(|it| if typed { json::unmarked(it) } else { it });
                keys::append(&mut self.key, value, in_key, true);
                in_key += 1;
            }
        }
        for step in self.steps.iter().filter(|_| self.plan.keeps_values) {
            if step.has(value(step.at)) {
                record::put_value(&mut self.rest, &step.label, value(step.at));
            }
        }
        self.constant.1 += 1;
        let (place, key, rest) = (self.lines_before + line, &self.key, &self.rest);
        self.spill.push(
            record::key_hash(key),
            &Record {
                fields,
                place,
                key,
                rest,
            },
        )?;
        self.rest.clear();
        Ok(())
    }

    pub fn finish(mut self) -> (Tally, spill::Writer) {
        self.end_layout();
        (self.tally, self.spill)
    }
}

impl Step {
    fn has(&self, value: Option<&[u8]>) -> bool {
        !self.optional || value.is_some_and(|text| !text.is_empty())
    }
}
