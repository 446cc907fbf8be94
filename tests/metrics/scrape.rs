//! Reads the Prometheus text format back.

use std::collections::BTreeMap;

use checache::Cache;

type Labels = BTreeMap<String, String>;

pub struct Scrape(pub Vec<(String, Labels, f64)>);

impl Scrape {
    pub fn parse(text: &str) -> Self {
        let samples = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        Self(samples.map(sample).collect())
    }

    /// The value of the one series of this name that has these labels.
    pub fn get(&self, name: &str, wanted: &[(&str, &str)]) -> Option<f64> {
        let has = |labels: &Labels| {
            wanted.iter().all(|(label, value)| labels.get(*label).is_some_and(|it| it == value))
        };
        let name = format!("checache_{name}");
        let mut found = self.0.iter().filter(|(known, labels, _)| *known == name && has(labels));
        let first = found.next();
        assert!(found.next().is_none(), "{name} {wanted:?} matches several series");
        first.map(|(_, _, value)| *value)
    }

    pub fn misses(&self, cache: &str) -> Option<f64> {
        self.get("requests_total", &[("cache", cache), ("result", "miss")])
    }
}

fn sample(line: &str) -> (String, Labels, f64) {
    let (series, value) = line.rsplit_once(' ').expect("a sample has a value");
    let (name, mut rest) = series.split_once('{').unwrap_or((series, "}"));
    let mut labels = Labels::new();
    while rest != "}" {
        let (label, quoted) = rest.split_once("=\"").expect("a label has a value");
        let (mut characters, mut text) = (quoted.chars(), String::new());
        loop {
            match characters.next().expect("a value is closed") {
                '"' => break,
                '\\' => text.push(match characters.next() {
                    Some('n') => '\n',
                    Some(escaped @ ('\\' | '"')) => escaped,
                    other => panic!("{other:?} is escaped in {line}"),
                }),
                plain => text.push(plain),
            }
        }
        labels.insert(label.trim_start_matches(',').into(), text);
        rest = characters.as_str();
    }
    (name.into(), labels, value.parse().expect("a value is a number"))
}

pub fn named(name: &str) -> Cache<u64, u64> {
    Cache::builder().capacity(100).name(name).seed(1).build().unwrap()
}

pub fn miss(cache: &Cache<u64, u64>, times: u64) {
    (0..times).for_each(|key| assert_eq!(cache.get(&(u64::MAX - key)), None));
}
