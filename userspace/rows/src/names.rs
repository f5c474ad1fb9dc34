//! The names of columns, and when two of them mean the same column.

pub type Name = Vec<u8>;

/// In quotes, for a message.
pub fn show(name: &[u8]) -> String {
    let text = String::from_utf8_lossy(name);
    let more = if text.chars().nth(80).is_some() {
        "..."
    } else {
        ""
    };
    format!("{:?}{more}", text.chars().take(80).collect::<String>())
}

/// The first few, for a message.
pub fn list<T: AsRef<[u8]>>(names: &[T]) -> String {
    const SHOWN: usize = 30;
    let shown: Vec<_> = (names.iter().take(SHOWN).map(|name| show(name.as_ref()))).collect();
    match names.len().saturating_sub(SHOWN) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// In lower case; and if `normalize`, without what is put between words.
pub fn fold(name: &[u8], normalize: bool) -> Name {
    let mut folded = match std::str::from_utf8(name) {
        Ok(text) => text.to_lowercase().into_bytes(),
        Err(_) => name.to_ascii_lowercase(),
    };
    let between_words = |byte: &u8| b"_- \n".contains(byte);
    if normalize && !folded.iter().all(between_words) {
        folded.retain(|byte| !between_words(byte));
    }
    folded
}

/// The place of `wanted`, or else of the only name that [folds](fold) as it does.
pub fn find<T: AsRef<[u8]>>(names: &[T], wanted: &[u8], normalize: bool) -> Option<usize> {
    let exact = names.iter().position(|name| name.as_ref() == wanted);
    exact.or_else(|| {
        let wanted = fold(wanted, normalize);
        let mut alike =
            (0..names.len()).filter(|&at| fold(names[at].as_ref(), normalize) == wanted);
        alike.next().filter(|_| alike.next().is_none())
    })
}

/// Two sets of columns, matched by name.
#[derive(Default)]
pub struct Pairing {
    /// The old name and the new, in the old order.
    pub pairs: Vec<[Name; 2]>,
    /// What only the old has, and what only the new has.
    pub only: [Vec<Name>; 2],
}

impl Pairing {
    /// Equal names go together. So do two others, if they alone [fold] alike.
    pub fn new(old: &[Name], new: &[Name], normalize: bool) -> Self {
        let rest = |own: &[Name], other: &[Name]| -> Vec<Name> {
            let other: std::collections::HashSet<_> = other.iter().collect();
            (own.iter().filter(|name| !other.contains(name)).cloned()).collect()
        };
        let mut only = [rest(old, new), rest(new, old)];
        let folded = only.each_ref().map(|names| {
            let names = names
                .iter()
                .map(|name| (fold(name, normalize), name.clone()));
            names.collect::<Vec<_>>()
        });
        let sole = |side: usize, wanted: &Name| {
            let mut alike = folded[side].iter().filter(|it| it.0 == *wanted);
            alike.next().filter(|_| alike.next().is_none())
        };
        let mut pairs = Vec::new();
        for name in old {
            let wanted = fold(name, normalize);
            if !only[0].contains(name) {
                pairs.push([name.clone(), name.clone()]);
            } else if let (Some(_), Some((_, other))) = (sole(0, &wanted), sole(1, &wanted)) {
                only[0].retain(|it| it != name);
                only[1].retain(|it| it != other);
                pairs.push([name.clone(), other.clone()]);
            }
        }
        Self { pairs, only }
    }

    /// The pairs that are spelled in two ways.
    pub fn respelled(&self) -> impl Iterator<Item = &[Name; 2]> {
        self.pairs.iter().filter(|[old, new]| old != new)
    }
}
