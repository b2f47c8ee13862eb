# Which w and h2 fit the records best, and how well do they predict the youngest cows?
#   ssnpblup compare configs/compare.yaml
pedigree: ../sample_data/pedigree.csv
genotypes: {file: ../sample_data/genotypes.bed, tuning: after_blending}
phenotypes: ../sample_data/phenotypes.csv
model: {traits: [milk], fixed: [herd_year], covariates: [age], h2: 0.3}
validation: {column: year, from: 2020}     # solve again without these records
compare:
  w: [0, 0.2, 0.6]
  h2: [0.1, 0.3, 0.5]
output: {folder: ../results/compare}
