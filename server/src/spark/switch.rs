//! The settings of Spark's that change some answers when they leave their default.
//!
//! The code that one bears on either honours it or calls [`Switches::refuse`], so that only the
//! queries that it could change fail.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

macro_rules! switches {
    ($($name:ident: $key:literal = $default:literal,)*) => {
        /// Each is named for what happens when it does not have its default.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Switch { $($name),* }

        impl Switch {
            /// With the key and the default, in the order of their declaration.
            pub const ALL: &[(Self, &str, &str)] =
                &[$((Self::$name, concat!("spark.sql.", $key), $default)),*];
        }
    };
}

switches! {
    // SQL text
    BangAsNot: "legacy.bangEqualsNot" = "false",
    CommaAfterJoin: "ansi.relationPrecedence" = "false",
    DecimalExponents: "legacy.exponentLiteralAsDecimal.enabled" = "false",
    DoubleQuotedNames: "ansi.doubleQuotedIdentifiers" = "false",
    HavingAsWhere: "legacy.parser.havingWithoutGroupByAsWhere" = "false",
    NamesFromText: "stableDerivedColumnAlias.enabled" = "false",
    NegativeScale: "legacy.allowNegativeScaleOfDecimal" = "false",
    NoDoubledQuotes: "legacy.consecutiveStringLiterals.enabled" = "false",
    NoShortPipes: "parser.singleCharacterPipeOperator.enabled" = "true",
    NoVariables: "variable.substitute" = "true",
    RawStrings: "parser.escapedStringLiterals" = "false",
    RegexColumns: "parser.quotedRegexColumnNames" = "false",
    ShortenedViews: "legacy.parseQueryWithoutEof" = "false",
    ReservedKeywords: "ansi.enforceReservedKeywords" = "false",
    SetOperatorsInOrder: "legacy.setopsPrecedence.enabled" = "false",

    // Relations
    BinaryStyle: "binaryOutputStyle" = "HEX_DISCRETE",
    CountBugInExists:
        "optimizer.decorrelateExistsSubqueryLegacyIncorrectCountHandling.enabled" = "false",
    CountBugInScalar: "legacy.scalarSubqueryCountBugBehavior" = "false",
    CountBugInSubquery:
        "optimizer.decorrelateSubqueryLegacyIncorrectCountHandling.enabled" = "false",
    CtePrecedence: "legacy.ctePrecedencePolicy" = "CORRECTED",
    LimitBugInSubquery: "optimizer.decorrelateUnionOrSetOpUnderLimit.enabled" = "true",
    NoGrandTotalOfNothing: "analyzer.lowerEmptyGroupingSetToGlobalAggregate.enabled" = "true",
    NoGroupByAliases: "groupByAliases" = "true",
    NoGroupByOrdinal: "groupByOrdinal" = "true",
    NoLateralAliases: "lateralColumnAlias.enableImplicitResolution" = "true",
    NoOrderByOrdinal: "orderByOrdinal" = "true",
    OldListings: "legacy.keepCommandOutputSchema" = "false",

    // Types
    BracketedCasts: "legacy.castComplexTypesToString.enabled" = "false",
    CalendarIntervals: "legacy.interval.enabled" = "false",
    CharAsString: "legacy.charVarcharAsString" = "false",
    CharTypesKept: "preserveCharVarcharTypeInfo" = "false",
    DatesComparedAsText: "legacy.typeCoercion.datetimeToString.enabled" = "false",
    FractionKept: "legacy.decimal.retainFractionDigitsOnTruncate" = "false",
    NoPrecisionLoss: "decimalOperations.allowPrecisionLoss" = "true",
    NtzTimestamps: "timestampType" = "TIMESTAMP_LTZ",
    OldDayTimeText: "legacy.fromDayTimeString.enabled" = "false",
    OldPostgresTimestamps: "legacy.postgres.datetimeMapping.enabled" = "false",
    WideLiterals: "legacy.literal.pickMinimumPrecision" = "true",

    // Functions
    ConcatAsString: "function.concatBinaryAsString" = "false",
    CountOfNothing: "legacy.allowParameterlessCount" = "false",
    DoubleHistogram: "legacy.histogramNumericPropagateInputType" = "true",
    EltAsString: "function.eltOutputAsString" = "false",
    EmptyCollectionOfStrings: "legacy.createEmptyCollectionUsingStringType" = "false",
    HashOfMaps: "legacy.allowHashOnMapType" = "false",
    InsertBeforeIndex: "legacy.negativeIndexInArrayInsert" = "false",
    IntegerGroupingId: "legacy.integerGroupingId" = "false",
    JavaCaseMappings: "icu.caseMappings.enabled" = "true",
    JavaCharsets: "legacy.javaCharsets" = "false",
    NanStatistics: "legacy.statisticalAggregate" = "false",
    NullComparesEqual: "legacy.allowNullComparisonResultInArraySort" = "false",
    NullInEmptyList: "legacy.nullInEmptyListBehavior" = "false",
    NullSizeOfNull: "legacy.sizeOfNull" = "true",
    OldGroupingIdOrder: "legacy.groupingIdWithAppendedUserGroupBy" = "false",
    OldPercentileDisc: "legacy.percentileDiscCalculation" = "false",
    PadAsString: "legacy.lpadRpadAlwaysReturnString" = "false",
    RawMapKeys: "legacy.disableMapKeyNormalization" = "false",
    ReplaceBadCharacters: "legacy.codingErrorAction" = "false",
    ScalaMapZip: "mapZipWithUsesJavaCollections" = "true",
    TruncatedSplit: "legacy.truncateForEmptyRegexSplit" = "false",
    TwoValuedExists: "legacy.followThreeValuedLogicInArrayExists" = "true",
    UnbrokenBase64: "chunkBase64String.enabled" = "true",
    ZeroIndexInFormat: "legacy.allowZeroIndexInFormatString" = "false",

    // Files
    EmptyJsonStrings: "legacy.json.allowEmptyString.enabled" = "false",
    Int96AsBinary: "parquet.int96AsTimestamp" = "true",
    Int96OfImpala: "parquet.int96TimestampConversion" = "false",
    NanosAsLong: "legacy.parquet.nanosAsLong" = "false",
    NoParquetNtz: "parquet.inferTimestampNTZ.enabled" = "true",
    NoPartialJson: "json.enablePartialResults" = "true",
    NoSecondsInOffset: "files.supportSecondOffsetFormat" = "true",
    NullForMissingFields: "legacy.parquet.returnNullStructIfAllFieldsMissing" = "false",
    ParquetFieldIds: "parquet.fieldId.read.enabled" = "false",
    QuotedCsvNulls: "legacy.nullValueWrittenAsQuotedEmptyStringCsv" = "false",
    ReprintedJson: "json.enableExactStringParsing" = "true",
}

/// The switches that do not have their default.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Switches([u32; Switch::ALL.len().div_ceil(32)]);

impl Switches {
    pub fn has(self, switch: Switch) -> bool {
        self.0[switch as usize / 32] & (1 << (switch as usize % 32)) != 0
    }

    /// Fails if the switch is on. `what` is the part of the query that it would change.
    pub fn refuse(self, switch: Switch, what: &str) -> Result<()> {
        if !self.has(switch) {
            return Ok(());
        }
        let (_, key, default) = Switch::ALL[switch as usize];
        Err(Error::unsupported(format_args!("{what} unless {key} is {default}")))
    }
}

impl FromIterator<Switch> for Switches {
    fn from_iter<T: IntoIterator<Item = Switch>>(switches: T) -> Self {
        let mut all = Self::default();
        for switch in switches {
            all.0[switch as usize / 32] |= 1 << (switch as usize % 32);
        }
        all
    }
}
