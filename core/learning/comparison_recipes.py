"""The four models of the paper's Table II, which a comparison runs when it is given no recipes."""

from core.recipe import RefineRecipe, TrainRecipe

PAPER_RECIPES = {
    "adam": TrainRecipe(algorithm="adam"),
    "plfa": TrainRecipe(),
    "hpl": TrainRecipe(refine=RefineRecipe(algorithm="hpl")),
    "a2bas": TrainRecipe(refine=RefineRecipe()),
}
