//! Text, split into rows and values.

pub mod delimited;
pub mod input;
pub mod json;
#[allow(unsafe_code)]
mod scan;

use crate::{
    names::Name,
    options::{Format, Reading},
    sink::Sink,
    source::Kind,
};
use anyhow::Result;
use delimited::Header;
use input::Input;

/// How a text is laid out, as far as its start tells.
pub enum Layout {
    Delimited(Header),
    Json(json::Shape, Vec<Name>),
}

impl Layout {
    /// Reads up to the first row.
    pub fn find(input: &mut Input<'_>, reading: &Reading) -> Result<Self> {
        input.skip_lines(|line| line.trim_ascii().is_empty())?;
        let comments = delimited::lines(input.rest()).take_while(|it| delimited::is_comment(it.1));
        let len = comments.map(|(_, line)| line.len()).sum();
        if len > 0 && json::is_certain(&input.rest()[len..]) {
            input.consume(len);
            input
                .voice
                .warn(input.line, "the comments above this are skipped");
        }
        let is_json = match (reading.format, reading.separator) {
            (Some(format), _) => format == Format::Jsonl,
            (None, Some(_)) => json::starts(input.rest()) && json::is_certain(input.rest()),
            (None, None) => json::starts(input.rest()),
        };
        Ok(match is_json {
            true => json::Shape::find(input).map(|(shape, names)| Self::Json(shape, names))?,
            false => Self::Delimited(Header::read(reading, input)?),
        })
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Delimited(_) => Kind::Delimited,
            Self::Json(..) => Kind::Json,
        }
    }

    /// Of JSON, only those of the first rows.
    pub fn columns(&self) -> Vec<Name> {
        match self {
            Self::Delimited(header) => header.columns(),
            Self::Json(_, names) => names.clone(),
        }
    }

    /// Returns the number of lines.
    pub fn read(&self, input: Input<'_>, sinks: &mut [Sink<'_>]) -> Result<u64> {
        match self {
            Self::Delimited(header) => delimited::read(header, input, sinks),
            Self::Json(shape, _) => json::read(*shape, input, sinks),
        }
    }
}
