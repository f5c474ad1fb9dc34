//! Parquet's values as text, spelled as PostgreSQL and DuckDB write them in CSV.

use crate::{format::json::canonical, value::time};
use anyhow::{bail, Context, Result};
use chrono::{DateTime, NaiveTime};
use parquet::{
    basic::{ConvertedType, LogicalType, TimeUnit},
    data_type::Int96,
    record::Field,
    schema::types::ColumnDescriptor,
};
use std::{fmt::Debug, io::Write};

const DAY: i128 = 86_400;
const MILLI: u32 = 1000;
const MICRO: u32 = 1_000_000;
const NANO: u32 = 1_000_000_000;

/// What a column's numbers or bytes stand for. Times have their units per second.
#[derive(Clone, Copy)]
pub enum Meaning {
    Itself,
    Text,
    Unsigned,
    Decimal(i32),
    Date,
    Time(u32),
    Timestamp { units: u32, utc: bool },
    Uuid,
    Float16,
}

fn units(unit: &TimeUnit) -> u32 {
    match unit {
        TimeUnit::MILLIS => MILLI,
        TimeUnit::MICROS => MICRO,
        TimeUnit::NANOS => NANO,
    }
}

impl Meaning {
    pub fn of(column: &ColumnDescriptor) -> Self {
        use ConvertedType::*;
        match (column.logical_type_ref(), column.converted_type()) {
            (
                Some(LogicalType::Timestamp {
                    is_adjusted_to_u_t_c,
                    unit,
                }),
                _,
            ) => Self::Timestamp {
                units: units(unit),
                utc: *is_adjusted_to_u_t_c,
            },
            (Some(LogicalType::Time { unit, .. }), _) => Self::Time(units(unit)),
            (Some(LogicalType::Uuid), _) => Self::Uuid,
            (Some(LogicalType::Float16), _) => Self::Float16,
            (_, UTF8 | ENUM | JSON) => Self::Text,
            (_, UINT_8 | UINT_16 | UINT_32 | UINT_64) => Self::Unsigned,
            (_, DECIMAL) => Self::Decimal(column.type_scale()),
            (_, DATE) => Self::Date,
            (_, TIME_MILLIS) => Self::Time(MILLI),
            (_, TIME_MICROS) => Self::Time(MICRO),
            (_, TIMESTAMP_MILLIS) => Self::Timestamp {
                units: MILLI,
                utc: true,
            },
            (_, TIMESTAMP_MICROS) => Self::Timestamp {
                units: MICRO,
                utc: true,
            },
            _ => Self::Itself,
        }
    }

    /// `bits` is the width in which it was stored.
    pub fn integer(self, number: i128, bits: u32, out: &mut Vec<u8>) -> Result<()> {
        let infinite = bits <= 64 && number.unsigned_abs() == (1 << (bits - 1)) - 1;
        match self {
            Self::Unsigned => write!(out, "{}", number & ((1 << bits) - 1))?,
            Self::Decimal(scale) => {
                decimal(number < 0, &number.unsigned_abs().to_string(), scale, out)
            }
            Self::Date | Self::Timestamp { .. } if infinite => {
                write!(out, "{}infinity", if number < 0 { "-" } else { "" })?;
            }
            Self::Date => time::write_date(out, moment(number * DAY)?.date_naive()),
            Self::Time(units) if number == DAY * i128::from(units) => out.extend(b"24:00:00"),
            Self::Time(units) => {
                let (seconds, fraction) = split(number, units);
                let time = u32::try_from(seconds).ok();
                let time = time.and_then(|it| NaiveTime::from_num_seconds_from_midnight_opt(it, 0));
                time::write_time(out, time.context(OUT_OF_RANGE)?, fraction.as_bytes());
            }
            Self::Timestamp { units, utc } => {
                let (seconds, fraction) = split(number, units);
                let moment = moment(seconds)?;
                time::write_date(out, moment.date_naive());
                out.push(b' ');
                time::write_time(out, moment.time(), fraction.as_bytes());
                out.extend(if utc { &b"+00"[..] } else { b"" });
            }
            _ => write!(out, "{number}")?,
        }
        Ok(())
    }

    pub fn bytes(self, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        match (self, bytes) {
            (Self::Text, _) => out.extend_from_slice(bytes),
            (Self::Decimal(scale), _) => {
                let digits = num_bigint::BigInt::from_signed_bytes_be(bytes).to_string();
                decimal(
                    digits.starts_with('-'),
                    digits.trim_start_matches('-'),
                    scale,
                    out,
                );
            }
            (Self::Float16, &[low, high]) => debug(half::f16::from_le_bytes([low, high]), out)?,
            (Self::Uuid, _) => {
                for (at, byte) in bytes.iter().enumerate() {
                    write!(
                        out,
                        "{}{byte:02x}",
                        if [4, 6, 8, 10].contains(&at) { "-" } else { "" }
                    )?;
                }
            }
            _ => {
                out.extend(br"\x");
                bytes
                    .iter()
                    .try_for_each(|byte| write!(out, "{byte:02x}"))?;
            }
        }
        Ok(())
    }
}

const OUT_OF_RANGE: &str = "a date or time is out of range: export that column as text";

fn moment(seconds: i128) -> Result<DateTime<chrono::Utc>> {
    let moment = seconds
        .try_into()
        .ok()
        .and_then(|it| DateTime::from_timestamp(it, 0));
    moment.context(OUT_OF_RANGE)
}

/// The whole seconds, and the nine digits of the rest.
fn split(number: i128, units: u32) -> (i128, String) {
    let nanoseconds = number.rem_euclid(units.into()) as u32 * (NANO / units);
    (number.div_euclid(units.into()), format!("{nanoseconds:09}"))
}

fn decimal(negative: bool, digits: &str, scale: i32, out: &mut Vec<u8>) {
    let scale = scale.max(0) as usize;
    out.extend(negative.then_some(b'-'));
    out.extend(std::iter::repeat_n(
        b'0',
        (scale + 1).saturating_sub(digits.len()),
    ));
    out.extend(digits.bytes());
    if scale > 0 {
        out.insert(out.len() - scale, b'.');
    }
}

/// A boolean; or a float, with the fewest digits that tell it from every other.
pub fn debug(value: impl Debug, out: &mut Vec<u8>) -> Result<()> {
    Ok(write!(out, "{value:?}")?)
}

/// The timestamp of Spark and Impala: nanoseconds within a Julian day.
pub fn int96(value: &Int96, out: &mut Vec<u8>) -> Result<()> {
    const JULIAN_1970: i128 = 2_440_588;
    let [low, high, day] = [0, 1, 2].map(|at| value.data()[at]);
    let within = i128::from(((u64::from(high) << 32) | u64::from(low)) as i64);
    let nanoseconds = (i128::from(day as i32) - JULIAN_1970) * DAY * i128::from(NANO) + within;
    Meaning::Timestamp {
        units: NANO,
        utc: false,
    }
    .integer(nanoseconds, 96, out)
}

fn join<T>(
    items: impl IntoIterator<Item = T>,
    brackets: &[u8; 2],
    out: &mut Vec<u8>,
    write: impl Fn(T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    out.push(brackets[0]);
    for (index, item) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        write(item, out)?;
    }
    out.push(brackets[1]);
    Ok(())
}

fn member(name: &[u8], value: &Field, out: &mut Vec<u8>) -> Result<()> {
    canonical::write_string(name, out)?;
    out.push(b':');
    json(value, out)
}

/// The text of a value that has no parts.
fn scalar(field: &Field) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    let (out, timestamp) = (&mut text, |units| Meaning::Timestamp { units, utc: false });
    match *field {
        Field::Str(ref string) => out.extend(string.as_bytes()),
        Field::Bytes(ref bytes) => Meaning::Itself.bytes(bytes.data(), out)?,
        Field::Decimal(ref number) => Meaning::Decimal(number.scale()).bytes(number.data(), out)?,
        Field::Float16(number) => debug(number, out)?,
        Field::Float(number) => debug(number, out)?,
        Field::Double(number) => debug(number, out)?,
        Field::Date(days) => Meaning::Date.integer(days.into(), 32, out)?,
        Field::TimeMillis(time) => Meaning::Time(MILLI).integer(time.into(), 32, out)?,
        Field::TimeMicros(time) => Meaning::Time(MICRO).integer(time.into(), 64, out)?,
        Field::TimestampMillis(time) => timestamp(MILLI).integer(time.into(), 64, out)?,
        Field::TimestampMicros(time) => timestamp(MICRO).integer(time.into(), 64, out)?,
        Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) => {
            bail!("a map has keys that are not simple values: export that column as text")
        }
        _ => write!(out, "{field}")?,
    }
    Ok(text)
}

/// A list, map or struct, or a value within one.
pub fn json(field: &Field, out: &mut Vec<u8>) -> Result<()> {
    match field {
        Field::Group(row) => join(row.get_column_iter(), b"{}", out, |(name, value), out| {
            member(name.as_bytes(), value, out)
        }),
        Field::MapInternal(map) => join(map.entries(), b"{}", out, |(key, value), out| {
            member(&scalar(key)?, value, out)
        }),
        Field::ListInternal(list) => join(list.elements(), b"[]", out, json),
        _ => {
            let text = scalar(field)?;
            let is_json = serde_json::from_slice::<&serde_json::value::RawValue>(&text).is_ok();
            if is_json && !matches!(field, Field::Str(_)) {
                return Ok(out.write_all(&text)?);
            }
            canonical::write_string(&text, out)
        }
    }
}
