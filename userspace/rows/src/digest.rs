//! Making digests of rows.

use crate::{
    description::Description,
    keys, names,
    plan::{Plan, Role},
    progress::Progress,
    source::{self, Data, Kind, Opened, Rows, Unread},
    spill::{self, groups::Groups, record::Record},
    Options, Side,
};
use anyhow::{bail, ensure, Result};
use atomik::{Column, Digest};
use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};

/// Stands for the key's columns where there are none. No real key has one name twice.
pub const NO_KEY: [&str; 2] = ["", ""];

/// Which key and hash of a record go into a digest.
pub enum View {
    /// With all its columns but for those that have these ids.
    Without(Vec<u64>),
    /// As the first release read it.
    Folded,
}

impl View {
    #[inline(always)]
    fn of<'a>(&self, record: &Record<'a>) -> (&'a [u8], u64) {
        match self {
            Self::Without(ids) => (
                record.key,
                record.settled(|id| u64::from(!ids.contains(&id))),
            ),
            Self::Folded => record.folded(),
        }
    }
}

/// Equal rows would cancel, so each copy but the first gets its number as one more field.
fn copy_hash(copy: u64) -> u64 {
    match copy {
        0 => 0,
        _ => Column::new(b"\0copy").field_hash(Some(&copy.to_le_bytes())),
    }
}

/// Adds `rows` to each of `digests`, which are empty.
pub fn fill(
    rows: &Rows,
    plan: &Plan,
    digests: Vec<(View, Digest)>,
    progress: &Progress,
) -> Result<Vec<Digest>> {
    let keyed = !plan.keys.is_empty();
    let label = |digest: Digest| match keyed {
        true => digest.keyed_by(&plan.keys),
        false => digest.keyed_by(&NO_KEY),
    };
    let digests: Vec<_> = digests
        .into_iter()
        .map(|(view, it)| (view, Mutex::new(label(it))))
        .collect();
    let visit = |groups: &mut Groups, sides: &[spill::Partition<'_>]| {
        groups.begin(sides);
        sides[0].for_each(|mut record| {
            // Without a key, the fields tell the groups apart, and there is only one view.
            if !keyed {
                (record.fields, record.rest) = (digests[0].0.of(&record).1, &[]);
            }
            groups.add(0, &record);
            Ok(())
        })?;
        for (view, digest) in &digests {
            let copies = groups.iter().flat_map(|(record, [count, _])| {
                let (key, fields) = view.of(&record);
                (0..count).map(move |copy| (key, fields.wrapping_add(copy_hash(copy))))
            });
            digest.lock().unwrap().insert_hashed(copies);
        }
        Ok(())
    };
    let groups = spill::visit(&[&rows.spill], progress, || Groups::new(keyed), visit)?;
    rows.check_repeats(plan, groups.iter().map(|groups| &groups.repeats[0]))?;
    Ok(digests
        .into_iter()
        .map(|it| it.1.into_inner().unwrap())
        .collect())
}

/// With each column under the name that it was hashed by.
fn describe(rows: &Rows, plan: &Plan) -> Description {
    Description::new(plan, &rows.tally, rows.kind == Kind::Redis, |_, role| {
        role.seed().cloned()
    })
}

/// Whether the first release would have read some row in another way.
pub fn was_folded(rows: &Rows, plan: &Plan) -> bool {
    plan.keeps_folded && rows.tally.has_converted_line_end
}

/// Fails if a name after `--columns` is on no side, and warns of one after `--ignore`.
pub fn check_choice(
    options: &Options,
    sides: &[(&Plan, &Rows)],
    progress: &Progress,
) -> Result<()> {
    let columns: Vec<_> = (sides
        .iter()
        .flat_map(|it| &it.1.tally.columns)
        .map(|it| &it.name))
    .collect();
    let complete = sides.iter().all(|it| !it.1.tally.partial) && !columns.is_empty();
    let normalize = sides[0].0.cleaning.normalize;
    let is_known = |name: &str| {
        let wanted = names::fold(name.as_bytes(), normalize);
        !complete
            || columns
                .iter()
                .any(|it| names::fold(it, normalize) == wanted)
    };
    let unknown = |given| {
        keys::split_lists(given, is_known)
            .into_iter()
            .filter(|it| !is_known(it))
    };
    if let Some(name) = unknown(&options.columns).next() {
        let columns: Vec<_> = sides[0].1.tally.columns.iter().map(|it| &it.name).collect();
        bail!(
            "there is no column {name:?} among {}: correct --columns",
            names::list(&columns)
        );
    }
    for name in unknown(&options.ignore) {
        progress.warn(format_args!("there is no column {name:?} to ignore"));
    }
    Ok(())
}

/// Says what a digest that is to be kept cannot do.
fn advise(rows: &Rows, plan: &Plan, progress: &Progress) {
    let is_index = |name| plan.is_index(name);
    let mut counted = rows
        .tally
        .columns
        .iter()
        .filter(|it| it.role != Role::Unused);
    if let Some(index) = counted.find(|column| is_index(&column.name)) {
        progress.warn(format_args!(
            "{}: a column has no name of its own, and counts as data. If it only numbers the \
             rows, give --ignore '{}'",
            rows.name,
            index.name.escape_ascii()
        ));
    }
}

/// The digest of `rows` that is to be kept, with its description; and one for each of `others`.
pub fn make(
    rows: &Rows,
    plan: &Plan,
    empty: Digest,
    others: Vec<(View, Digest)>,
    progress: &Progress,
) -> Result<(Digest, Vec<Digest>)> {
    let count = others.len();
    let folded = was_folded(rows, plan).then(|| (View::Folded, empty.clone()));
    let all = others
        .into_iter()
        .chain([(View::Without(Vec::new()), empty)])
        .chain(folded);
    let mut others = fill(rows, plan, all.collect(), progress)?;
    let mut own = others.split_off(count);
    let mut digest = own.remove(0);
    let description = Description {
        folded: own.pop(),
        ..describe(rows, plan)
    };
    digest.set_notes(description.to_bytes())?;
    Ok((digest, others))
}

impl Options {
    /// Adds rows to an empty digest, and describes them in its notes. `sources` are a database, or
    /// files, folders and patterns that are read as one. `-` is standard input.
    pub fn digest(&self, sources: &[PathBuf], empty: Digest) -> Result<Digest> {
        match source::open(sources)? {
            Opened::Data(unread) => self.digest_of(unread, empty),
            Opened::Digest(name, _) => bail!("{name} is a digest already: give the rows"),
        }
    }

    /// The digest that `side` is, or else that which `empty` becomes with its rows.
    pub fn baseline(&self, side: Side, empty: Digest) -> Result<Digest> {
        match side.open()? {
            Opened::Data(unread) => self.digest_of(unread, empty),
            Opened::Digest(_, digest) => Ok(digest),
        }
    }

    fn digest_of(&self, unread: Unread, empty: Digest) -> Result<Digest> {
        let progress = &Arc::new(Progress::new(self.quiet));
        let data = Data::new(unread, self.reading(0, 1)?, progress)?;
        self.check_use(&[data.kind])?;
        let plan = Plan::new(self, &data)?;
        let rows = data.read(&plan)?;
        check_choice(self, &[(&plan, &rows)], progress)?;
        ensure_columns(&rows, &plan)?;
        advise(&rows, &plan, progress);
        Ok(make(&rows, &plan, empty, Vec::new(), progress)?.0)
    }
}

/// With no key and no column, any two data sets of one length would be equal.
pub fn ensure_columns(rows: &Rows, plan: &Plan) -> Result<()> {
    let columns = &rows.tally.columns;
    ensure!(
        !plan.keys.is_empty()
            || columns.is_empty()
            || columns.iter().any(|it| it.role.seed().is_some()),
        "{}: there is no key, and no column is left to compare: check that both sides have the \
         same column names, or give --no-header",
        rows.name
    );
    Ok(())
}
