# Unknown-parent groups. In this pedigree -1 and -2 stand for unknown parents of
# early and of later animals.
pedigree:
  file: ../sample_data/pedigree_groups.csv
  groups: random             # or fixed; one fixed group is then confounded with the mean, and is set to 0
genotypes:
  file: ../sample_data/genotypes.bed
  frequencies: base          # estimated for the base population
  tuning: before_blending    # as BLUPF90 does it
phenotypes: ../sample_data/phenotypes.csv
model: {traits: [milk], fixed: [herd_year], covariates: [age], h2: 0.3}
output: {folder: ../results/groups}
