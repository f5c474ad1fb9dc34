//! Parquet files, read a batch of each column at a time.

mod text;

use super::{Kind, Part};
use crate::{
    format::json::canonical, names, names::Name, progress::Progress, sink::Sink, value::Cleaning,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use parquet::{
    basic::{Repetition, Type as Physical},
    column::reader::{ColumnReader, ColumnReaderImpl},
    data_type::DataType,
    file::reader::{FileReader, RowGroupReader, SerializedFileReader},
    record::{reader::RowIter, Field},
    schema::types::Type,
};
use std::{
    cell::Cell,
    fs::File,
    ops::Range,
    panic::{self, AssertUnwindSafe},
    sync::{Arc, Once},
};
use text::Meaning;

const BATCH: usize = 1024;
const DAMAGED: &str = "cannot read it as Parquet: check that it is whole";

/// The `parquet` crate panics on some damaged files, and on some kinds of column.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let hook = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() {
                hook(info);
            }
        }));
    });
    GUARDED.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    GUARDED.set(false);
    result.unwrap_or_else(|_| {
        bail!(
            "it is damaged, or has a kind of Parquet column that cannot be read: export it as CSV"
        )
    })
}

/// Some values of one column, as text.
#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    values: Vec<Option<Range<usize>>>,
}

impl Batch {
    fn push<T>(
        &mut self,
        value: Option<T>,
        write: impl FnOnce(T, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let start = self.text.len();
        let written = value
            .map(|value| write(value, &mut self.text))
            .transpose()?;
        self.values.push(written.map(|()| start..self.text.len()));
        Ok(())
    }

    fn read<T: DataType>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        rows: usize,
        write: impl Fn(&T::T, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        let (read, ..) = reader
            .read_records(rows, Some(&mut levels), None, &mut values)
            .context(DAMAGED)?;
        let mut values = values.iter();
        // A column that cannot be NULL has no levels.
        (0..read).try_for_each(|row| {
            let value = (levels.get(row) != Some(&0)).then(|| values.next().context(DAMAGED));
            self.push(value.transpose()?, &write)
        })
    }
}

enum Column<'a> {
    Unused,
    Flat(ColumnReader, Meaning),
    Nested(Box<RowIter<'a>>),
}

impl<'a> Column<'a> {
    fn open(group: &'a dyn RowGroupReader, index: usize) -> Result<Self> {
        let schema = group.metadata().schema_descr();
        let (root, mut leaves) = (schema.root_schema(), 0..schema.num_columns());
        let field = &root.get_fields()[index];
        let is_own = |leaf: &usize| schema.get_column_root_idx(*leaf) == index;
        if field.is_primitive() && field.get_basic_info().repetition() != Repetition::REPEATED {
            let leaf = leaves.find(is_own).context(DAMAGED)?;
            let reader = group.get_column_reader(leaf).context(DAMAGED)?;
            return Ok(Self::Flat(reader, Meaning::of(&schema.column(leaf))));
        }
        ensure!(
            leaves
                .filter(is_own)
                .all(|leaf| schema.column(leaf).physical_type() != Physical::INT96),
            "it has INT96 timestamps within it, which would lose digits: export them as INT64"
        );
        let alone = Type::group_type_builder(root.name())
            .with_fields(vec![field.clone()])
            .build()?;
        Ok(Self::Nested(Box::new(
            group.get_row_iter(Some(alone)).context(DAMAGED)?,
        )))
    }

    fn read(&mut self, rows: usize, batch: &mut Batch) -> Result<()> {
        use ColumnReader::*;
        batch.text.clear();
        batch.values.clear();
        match self {
            Self::Unused => batch.values.resize(rows, None),
            Self::Flat(reader, meaning) => match reader {
                BoolColumnReader(it) => batch.read(it, rows, |flag, out| text::debug(flag, out)),
                Int32ColumnReader(it) => {
                    batch.read(it, rows, |&n, out| meaning.integer(n.into(), 32, out))
                }
                Int64ColumnReader(it) => {
                    batch.read(it, rows, |&n, out| meaning.integer(n.into(), 64, out))
                }
                Int96ColumnReader(it) => batch.read(it, rows, text::int96),
                FloatColumnReader(it) => batch.read(it, rows, |n, out| text::debug(n, out)),
                DoubleColumnReader(it) => batch.read(it, rows, |n, out| text::debug(n, out)),
                ByteArrayColumnReader(it) => {
                    batch.read(it, rows, |it, out| meaning.bytes(it.data(), out))
                }
                FixedLenByteArrayColumnReader(it) => {
                    batch.read(it, rows, |it, out| meaning.bytes(it.data(), out))
                }
            }?,
            Self::Nested(iterator) => {
                for row in iterator.take(rows) {
                    let field = row
                        .context(DAMAGED)?
                        .into_columns()
                        .pop()
                        .context(DAMAGED)?
                        .1;
                    batch.push(Some(field).filter(|it| *it != Field::Null), |field, out| {
                        let mut json = Vec::new();
                        text::json(&field, &mut json)?;
                        canonical::write(&json, Cleaning::default(), out)
                    })?;
                }
            }
        }
        ensure!(batch.values.len() == rows, DAMAGED);
        Ok(())
    }
}

pub struct Table {
    reader: SerializedFileReader<File>,
    names: Vec<Name>,
    progress: Arc<Progress>,
}

impl Table {
    pub fn open(file: File, progress: Arc<Progress>) -> Result<Self> {
        let reader = guarded(|| SerializedFileReader::new(file).context(DAMAGED))?;
        let fields = reader.metadata().file_metadata().schema().get_fields();
        let names: Vec<Name> = fields.iter().map(|field| field.name().into()).collect();
        if let Some(at) = (1..names.len()).find(|&at| names[..at].contains(&names[at])) {
            bail!(
                "two columns are named {}: rename one",
                names::show(&names[at])
            );
        }
        ensure!(
            !names.is_empty(),
            "it has no columns: check the command that made it"
        );
        Ok(Self {
            reader,
            names,
            progress,
        })
    }

    /// Returns the number of rows so far.
    fn read_group(
        &self,
        group: &dyn RowGroupReader,
        sink: &mut Sink<'_>,
        mut done: u64,
    ) -> Result<u64> {
        let place = |at: usize| move || anyhow!("column {}", names::show(&self.names[at]));
        let open = |at: usize| match sink.plan.needs(&self.names, at) {
            true => Column::open(group, at).with_context(place(at)),
            false => Ok(Column::Unused),
        };
        let mut columns = (0..self.names.len())
            .map(open)
            .collect::<Result<Vec<_>>>()?;
        let mut batches: Vec<_> = columns.iter().map(|_| Batch::default()).collect();
        let mut left = usize::try_from(group.metadata().num_rows()).context(DAMAGED)?;
        while left > 0 {
            let rows = left.min(BATCH);
            for (at, (column, batch)) in columns.iter_mut().zip(&mut batches).enumerate() {
                column.read(rows, batch).with_context(place(at))?;
            }
            for row in 0..rows {
                done += 1;
                let value = |at: usize| Some(&batches[at].text[batches[at].values[row].clone()?]);
                sink.add(done, value)
                    .with_context(|| format!("row {done}"))?;
            }
            self.progress
                .advance(batches.iter().map(|it| it.text.len()).sum(), rows as u64)?;
            left -= rows;
        }
        Ok(done)
    }
}

impl Part for Table {
    fn kind(&self) -> Kind {
        Kind::Parquet
    }

    fn columns(&self) -> Vec<Name> {
        self.names.clone()
    }

    fn read(self: Box<Self>, sinks: &mut [Sink<'_>]) -> Result<u64> {
        sinks[0].lay_out(&self.names, true)?;
        guarded(|| {
            (0..self.reader.num_row_groups()).try_fold(0, |done, index| {
                let group = self.reader.get_row_group(index).context(DAMAGED)?;
                self.read_group(&*group, &mut sinks[0], done)
            })
        })
    }
}
