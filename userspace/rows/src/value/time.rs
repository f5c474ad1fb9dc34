//! Timestamps and times of day, in the forms of ISO 8601 and SQL.

use chrono::{Datelike, NaiveDate, NaiveTime, TimeDelta, Timelike};
use std::io::Write;

struct Text<'a>(&'a [u8]);

impl<'a> Text<'a> {
    fn skip(&mut self, any_of: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|it| any_of.contains(it.0))?;
        self.0 = rest;
        Some(first)
    }

    fn number(&mut self, len: usize) -> Option<u32> {
        let (digits, rest) = self.0.split_at_checked(len)?;
        let add = |number, &digit| Some(10 * number + char::from(digit).to_digit(10)?);
        digits.iter().try_fold(0, add).inspect(|_| self.0 = rest)
    }

    fn after(&mut self, separator: u8) -> Option<u32> {
        self.skip(&[separator]).and_then(|_| self.number(2))
    }

    fn date(&mut self) -> Option<NaiveDate> {
        NaiveDate::from_ymd_opt(self.number(4)? as i32, self.after(b'-')?, self.after(b'-')?)
    }

    /// With the digits of its fraction, which may be any number.
    fn time(&mut self) -> Option<(NaiveTime, &'a [u8])> {
        let (hour, minute) = (self.number(2)?, self.after(b':')?);
        let (mut second, mut fraction) = (0, &[][..]);
        if self.0.starts_with(b":") {
            second = self.after(b':')?;
            if self.skip(b".").is_some() {
                let len = self.0.iter().take_while(|it| it.is_ascii_digit()).count();
                (fraction, self.0) = Some(self.0.split_at(len)).filter(|_| len > 0)?;
            }
        }
        Some((NaiveTime::from_hms_opt(hour, minute, second)?, fraction))
    }

    /// The seconds east of UTC that all of the rest stands for.
    fn zone(mut self) -> Option<i64> {
        if matches!(self.0, b"" | b"Z" | b"z" | b" UTC") {
            return Some(0);
        }
        self.skip(b" ");
        let sign = if self.skip(b"+-")? == b'-' { -1 } else { 1 };
        let mut seconds = 3600 * self.number(2).filter(|&hours| hours < 24)?;
        for unit in [60, 1] {
            if !self.0.is_empty() {
                self.skip(b":");
                seconds += unit * self.number(2).filter(|&count| count < 60)?;
            }
        }
        self.0.is_empty().then_some(sign * i64::from(seconds))
    }
}

fn two_digits(out: &mut Vec<u8>, numbers: &[u32], separator: u8) {
    for number in numbers {
        out.extend([
            b'0' + (number / 10) as u8,
            b'0' + (number % 10) as u8,
            separator,
        ]);
    }
    out.pop();
}

pub fn write_date(out: &mut Vec<u8>, date: NaiveDate) {
    let _ = write!(out, "{:04}-", date.year());
    two_digits(out, &[date.month(), date.day()], b'-');
}

/// The zeros at the end of `fraction` are left out.
pub fn write_time(out: &mut Vec<u8>, time: NaiveTime, fraction: &[u8]) {
    two_digits(out, &[time.hour(), time.minute(), time.second()], b':');
    if let Some(last) = fraction.iter().rposition(|&digit| digit != b'0') {
        out.push(b'.');
        out.extend_from_slice(&fraction[..=last]);
    }
}

fn timestamp(mut text: Text<'_>, out: &mut Vec<u8>) -> Option<()> {
    let date = text.date()?;
    text.skip(b"Tt ")?;
    let (time, fraction) = text.time()?;
    let utc = (date.and_time(time)).checked_sub_signed(TimeDelta::seconds(text.zone()?))?;
    write_date(out, utc.date());
    // pandas leaves out the time if it is midnight in every row.
    if utc.time() != NaiveTime::MIN || fraction.iter().any(|&digit| digit != b'0') {
        out.push(b' ');
        write_time(out, utc.time(), fraction);
    }
    Some(())
}

/// If `text` is a timestamp or a time of day, appends it in one spelling, and in UTC.
pub fn respell(text: &[u8], out: &mut Vec<u8>) -> bool {
    match text {
        [_, _, _, _, b'-', ..] => timestamp(Text(text), out).is_some(),
        [_, _, b':', _, _, b':', ..] => {
            let mut text = Text(text);
            let time = text.time().filter(|_| text.0.is_empty());
            (time.map(|(time, fraction)| write_time(out, time, fraction))).is_some()
        }
        _ => false,
    }
}
