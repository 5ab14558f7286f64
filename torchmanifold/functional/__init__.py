from torchmanifold.functional._glue import glue
